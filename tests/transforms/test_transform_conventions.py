"""The transforms keep MONAI's conventions, and work in other people's pipelines."""

import inspect
import pickle

import numpy as np
import pytest
import torch
from builders.samples import monai_sample
from helpers import ROOT, assert_same, phantom, save
from monai.bundle import ConfigParser
from monai.data import CacheDataset, DataLoader, MetaTensor
from monai.losses import DiceLoss
from monai.networks.nets import UNet
from monai.transforms import Compose, LoadImage, LoadImaged, Spacing

import mbfc
from mbfc import MbfcError, transforms

PHANTOM = phantom()
# The transforms that take one image, and arguments with which each is quick.
ARRAY_FORMS = {
    "CorrectBiasField": {"method": "n4", "iterations": [3]},
    "RandAddBiasField": {"kind": ["coil", "7t", "gaussian", "legendre", "brainweb"]},
    "DivideByMean": {},
    "DivideByPercentile": {"percentile": 90, "clip": True},
    "AddLogGabor": {},
    "ResampleToCube": {"size": 20},
    "SmoothLogField": {"mode": "bspline", "spans": 2},
}
DICTIONARY_FORMS = [
    name.removesuffix("Dict") + "d" for name in transforms.__all__ if name.endswith("Dict")
]


def pickled_and_seeded(name, *keys):
    """Return an array form, or with keys its dictionary form."""
    transform_class = getattr(transforms, f"{name}d" if keys else name)
    transform = pickle.loads(pickle.dumps(transform_class(*keys, **ARRAY_FORMS[name])))
    return transform.set_random_state(7) if name.startswith("Rand") else transform


@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.parametrize("name", ARRAY_FORMS)
def test_both_forms_agree_on_every_kind_of_array_after_pickling(name, dims):
    data = monai_sample(dims)
    expected = pickled_and_seeded(name, "image")(data)["image"]
    assert isinstance(expected, MetaTensor)
    for image in (data["image"].numpy(), data["image"].as_tensor()):
        result = pickled_and_seeded(name)(image)
        assert type(result) is type(image)
        np.testing.assert_allclose(result, expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("name", ARRAY_FORMS)
def test_a_transform_leaves_its_input_unchanged(name):
    data = monai_sample(dims=2)
    pickled_and_seeded(name, "image")(data)
    pickled_and_seeded(name)(data["image"].numpy())
    np.testing.assert_array_equal(data["image"], monai_sample(dims=2)["image"])


@pytest.mark.parametrize("name", ARRAY_FORMS)
def test_a_missing_channel_axis_is_refused(name):
    thin_volume = LoadImage()(save("thin.nii", PHANTOM.image[20:24]))
    series = LoadImage()(save("series.nii", np.stack([PHANTOM.image] * 2, -1)))
    for image in (np.ones((8, 8)), PHANTOM.image, thin_volume, series):
        with pytest.raises(MbfcError, match="EnsureChannelFirst"):
            pickled_and_seeded(name)(image)


def test_an_image_with_lazy_resampling_pending_is_refused():
    pending = Spacing(5.0, lazy=True)(monai_sample()["image"])
    with pytest.raises(MbfcError, match="lazy"):
        transforms.CorrectBiasField()(pending)


def test_a_dictionary_form_has_monais_three_spellings():
    for name in DICTIONARY_FORMS:
        for suffix in ("D", "Dict"):
            assert getattr(transforms, name[:-1] + suffix) is getattr(transforms, name)


def test_a_dictionary_form_names_all_its_arguments():
    takes_a_methods_options = "CorrectBiasFieldd"
    for name in set(DICTIONARY_FORMS) - {takes_a_methods_options}:
        assert "**" not in str(inspect.signature(getattr(transforms, name).__init__)), name


@pytest.mark.parametrize("name", ["RandPosed", "RandSliced"])
def test_a_training_transform_keeps_the_other_keys(name):
    data = {"image": monai_sample()["image"], "mask": monai_sample()["label"], "note": "kept"}
    assert getattr(mbfc.training, name)("image")(data).keys() == data.keys()


def config_fragment(name, config_id):
    parser = ConfigParser()
    parser.read_config(ROOT / "transforms" / f"{name}.json")
    return parser.get_parsed_content(config_id)


def test_the_fragment_for_correction_runs_the_default_method():
    corrected = config_fragment("correct", "bias_correction")(monai_sample())["image"]
    assert_same(corrected[0], mbfc.correct(PHANTOM.image).corrected)


def test_the_fragment_for_augmentation_changes_only_some_examples():
    augment, data = config_fragment("augment", "bias_augmentation"), monai_sample()
    augment.set_random_state(0)
    unchanged = {torch.equal(augment(data)["image"], data["image"]) for _ in range(12)}
    assert unchanged == {True, False}


def test_the_fragment_for_synthesis_makes_a_scan_and_its_field():
    labels = monai_sample()["label"]
    made = config_fragment("synthesize", "bias_synthesis")({"label": labels})
    assert made["image"].shape == made["field"].shape == labels.shape


@pytest.mark.slow
def test_a_segmentation_pipeline_caches_correction_and_keeps_augmentation_random():
    files = {"image": save("image.nii", PHANTOM.image), "label": save("label.nii", PHANTOM.mask)}
    pipeline = Compose(
        [
            LoadImaged(["image", "label"], ensure_channel_first=True),
            transforms.CorrectBiasFieldd("image", "n4", mask_key="label"),
            transforms.RandAddBiasFieldd("image", strength=0.2),
        ]
    )
    dataset = CacheDataset([files, files], pipeline, progress=False)
    (batch,) = DataLoader(dataset, batch_size=2, num_workers=1, multiprocessing_context="spawn")
    assert not torch.equal(batch["field"][0], batch["field"][1])
    before_augmentation = batch["image"] / batch["field"]
    assert_same(before_augmentation[1, 0], mbfc.correct(PHANTOM.image, "n4").corrected)
    network = UNet(spatial_dims=3, in_channels=1, out_channels=1, channels=(4, 8), strides=(2,))
    DiceLoss(sigmoid=True)(network(batch["image"]), batch["label"]).backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())

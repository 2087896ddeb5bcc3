"""The transforms, alone and in other people's pipelines."""

import inspect
import pickle

import numpy as np
import pytest
import torch
from helpers import AFFINE, ROOT, assert_same, error, phantom, save, turned
from monai import transforms as mt
from monai.bundle import ConfigParser
from monai.data import CacheDataset, DataLoader, MetaTensor
from monai.losses import DiceLoss
from monai.networks.nets import UNet

import mbfc
from mbfc import MbfcError
from mbfc import transforms as t

P = phantom()


def sample(dims=3):
    cut = np.s_[None] if dims == 3 else np.s_[None, ..., 16]
    return {
        key: MetaTensor(torch.tensor(values[cut]).float(), affine=torch.tensor(AFFINE))
        for key, values in (("image", P.image), ("label", P.labels))
    }


ARRAY_FORMS = {
    "CorrectBiasField": {"method": "n4", "iterations": [3]},
    "RandAddBiasField": {"kind": ["coil", "7t", "gaussian", "legendre", "brainweb"]},
    "DivideByMean": {},
    "DivideByPercentile": {"percentile": 90, "clip": True},
    "AddLogGabor": {},
    "ResampleToCube": {"size": 20},
    "SmoothLogField": {"mode": "bspline", "spans": 2},
}


@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.parametrize("name", ARRAY_FORMS)
def test_both_forms_agree_for_every_kind_of_array_after_pickling(name, dims):
    def built(form, *keys):
        transform = pickle.loads(pickle.dumps(getattr(t, form)(*keys, **ARRAY_FORMS[name])))
        return transform.set_random_state(7) if "Rand" in name else transform

    data = sample(dims)
    expected = built(name + "d", "image")(data)["image"]
    assert isinstance(expected, MetaTensor)
    for image in (data["image"].numpy(), data["image"].as_tensor()):
        result = built(name)(image)
        assert type(result) is type(image)
        np.testing.assert_allclose(result, expected, rtol=1e-4, atol=1e-3)
    np.testing.assert_array_equal(data["image"], sample(dims)["image"])
    assert getattr(t, name + "D") is getattr(t, name + "Dict") is getattr(t, name + "d")


def test_all_keys_get_the_field_that_is_stored_and_fields_accumulate():
    data = {"a": torch.ones(1, 12, 10), "b": 2 * torch.ones(2, 12, 10)}
    out = mt.Compose([t.RandAddBiasFieldd(["a", "b"]), t.RandAddBiasFieldd(["a", "b"], kind="7t")])(
        data
    )
    assert_same(out["a"], out["field"])
    assert_same(out["b"][1:], 2 * out["field"])
    assert (t.RandAddBiasFieldd("a", prob=0)(data)["field"] == 1).all()


@pytest.mark.parametrize(
    ("contrast", "order"),
    [("t1w", [1, 2, 3]), ("t2w", [3, 2, 1]), ("pd", [3, 2, 1]), ("flair", [1, 3, 2])],
)
@pytest.mark.parametrize("numbers", [[0, 1, 2, 3], [0, 24, 42, 41]], ids=["brainweb", "freesurfer"])
def test_a_scan_from_labels_has_its_contrast_partial_volume_and_noise(contrast, order, numbers):
    labels = torch.tensor(np.array(numbers)[P.labels])[None]
    image = t.RandScanFromLabelsd("label", contrast=contrast, jitter=0)({"label": labels})["image"][
        0
    ]
    means = [image[P.labels == label].median() for label in order]
    assert means == sorted(means)
    assert image[0].min() > 0
    assert len(t.RandScanFromLabels(contrast, noise=0)(labels).unique()) > 50


def test_the_papers_grids_keep_positions_and_scale():
    image = sample()["image"]
    fixed = t.ResampleToCube(128, spacing_mm=2)(image)
    assert fixed.shape == (1, 128, 128, 128)
    assert_same(fixed.pixdim, 2)
    assert_same(
        fixed.affine @ torch.tensor([63.5, 63.5, 63.5, 1]).double(), AFFINE @ [23.5, 19.5, 15.5, 1]
    )
    assert t.DivideByMean()(t.ResampleToCube(100, stretch=True)(image)).mean() == pytest.approx(1)
    assert (t.OtsuMaskd("image", classes=4)(sample())["mask"][0].numpy() == P.mask).all()


@pytest.mark.parametrize("dims", [2, 3])
def test_cube_resampling_takes_a_mode_per_key_and_inverts(dims):
    data = sample(dims)
    steps = mt.Compose([t.ResampleToCubed(["image", "label"], 96, mode=["area", "nearest"])])
    cube = steps(data)
    assert set(cube["label"].unique().tolist()) == {0, 1, 2, 3}
    assert not torch.isin(cube["image"], data["image"]).all()
    cube["pred"] = cube["label"].clone()
    back = steps.inverse(mt.Invertd("pred", steps, "label")(cube))
    for key in ("label", "pred"):
        np.testing.assert_array_equal(back[key], data["label"])
        np.testing.assert_allclose(back[key].affine, AFFINE, atol=1e-6)
    assert (back["image"] - data["image"]).abs().mean() < 0.1 * data["image"].mean()


def test_a_growing_cube_holds_a_long_scan():
    image = MetaTensor(torch.ones(1, 10, 10, 50), affine=torch.tensor(AFFINE))
    grown = t.ResampleToCube(32, spacing_mm=2, grow=True)(image)
    assert grown.shape == (1, 32, 32, 100)
    assert float(grown.sum()) == pytest.approx(8 * image.numel(), rel=0.01)


@pytest.mark.parametrize(("voxel_mm", "expected"), [(0.1, 0.125), (2, 2), (100, 125)])
def test_a_field_of_view_outside_the_range_is_taken_to_have_the_usual_size(voxel_mm, expected):
    image = MetaTensor(torch.ones(1, 10, 10, 50), affine=np.diag([voxel_mm] * 3 + [1.0]))
    cube = t.ResampleToCube(32, spacing_mm=2, grow=True, sizes_mm=(50, 80, 200))(image)
    assert_same(cube.pixdim, expected)


def test_evening_out_divides_by_the_field_and_leaves_one():
    data = {"image": torch.full((1, 2, 2), 6.0), "field": torch.full((1, 2, 2), 2.0), "note": 1}
    even, same = (mbfc.training.RandEvenOutd("image", prob)(data) for prob in (1, 0))
    assert (even["image"].mean(), even["field"].mean(), even["note"]) == (3, 1, 1)
    assert (same["image"].mean(), same["field"].mean()) == (6, 2)


def test_dictionary_forms_state_their_arguments_and_keep_other_keys():
    for name in t.__all__:
        if f"{name[:-1]}Dict" in t.__all__ and not name.startswith("Correct"):
            assert "**" not in str(inspect.signature(getattr(t, name).__init__)), name
    data = {"image": sample()["image"], "mask": sample()["label"], "note": "kept"}
    for step in (mbfc.training.RandPosed("image"), mbfc.training.RandSliced("image")):
        assert step(data).keys() == data.keys()


@pytest.mark.parametrize("name", ARRAY_FORMS)
def test_a_missing_channel_axis_is_an_error(name):
    thin = mt.LoadImage()(save("thin.nii", P.image[20:24]))
    series = mt.LoadImage()(save("series.nii", np.stack([P.image] * 2, -1)))
    for image in (P.image, thin, series):
        with pytest.raises(MbfcError, match="EnsureChannelFirst"):
            getattr(t, name)(**ARRAY_FORMS[name])(image)


def test_a_field_returns_from_monais_own_resampling():
    scan = MetaTensor(
        torch.tensor(P.image)[None],
        affine=torch.tensor(turned(AFFINE[:, [2, 0, 1, 3]] * [-1, 1, 1, 1])),
    )
    log_field = MetaTensor(torch.tensor(P.field).float().log()[None], affine=scan.affine)
    coarse = mt.Compose([mt.Orientation("RAS"), mt.Spacing(7.0)])(log_field)
    out = mt.Compose([t.RestoreFieldd("field"), t.RemoveFieldd("scan")])(
        {"scan": scan, "field": coarse}
    )
    assert error(out["field"][0], P.field, P.mask) < 1e-3
    assert out["scan"][0][P.mask].mean() == pytest.approx(P.image[P.mask].mean(), rel=1e-4)


def test_channels_share_a_field_unless_told_otherwise():
    image = torch.tensor(np.stack([P.image, P.clean / P.field])).float()
    assert t.CorrectBiasField("n4", return_field=True)(image)[1].shape[0] == 1
    fields = t.CorrectBiasField("n4", channel_wise=True, return_field=True)(image)[1]
    assert error(fields[1], 1 / P.field, P.mask) < 0.01


def test_misuse_is_named():
    with pytest.raises(MbfcError, match="mask_key"):
        t.CorrectBiasFieldd("image", mask_key="brain")(sample())
    with pytest.raises(MbfcError, match="channel-first"):
        t.CorrectBiasField()(torch.ones(8, 8))
    with pytest.raises(MbfcError, match="lazy"):
        t.CorrectBiasField()(mt.Spacing(5.0, lazy=True)(sample()["image"]))
    with pytest.raises(MbfcError, match="log field"):
        t.RemoveField()(torch.ones(1, 4, 4), torch.zeros(1, 4, 4))
    with pytest.raises(MbfcError, match="strength"):
        t.RandAddBiasField("legendre", strength=1.5)


def fragment(name, entry):
    parser = ConfigParser()
    parser.read_config(ROOT / "transforms" / f"{name}.json")
    return parser.get_parsed_content(entry)


def test_the_config_fragments_do_what_they_say():
    data = sample()
    assert_same(
        fragment("correct", "bias_correction")(data)["image"][0], mbfc.correct(P.image).corrected
    )
    augment = fragment("augment", "bias_augmentation").set_random_state(0)
    assert {torch.equal(augment(data)["image"], data["image"]) for _ in range(12)} == {True, False}
    made = fragment("synthesize", "bias_synthesis")({"label": data["label"]})
    assert made["image"].shape == made["field"].shape == data["label"].shape


@pytest.mark.slow
def test_a_segmentation_pipeline_caches_correction_and_keeps_augmentation_random():
    files = [{"image": save("image.nii", P.image), "label": save("label.nii", P.mask)}] * 2
    pipeline = mt.Compose(
        [
            mt.LoadImaged(["image", "label"], ensure_channel_first=True),
            t.CorrectBiasFieldd("image", "n4", mask_key="label"),
            t.RandAddBiasFieldd("image", strength=0.2),
        ]
    )
    loader = DataLoader(
        CacheDataset(files, pipeline, progress=False),
        batch_size=2,
        num_workers=1,
        multiprocessing_context="spawn",
    )
    (batch,) = loader
    assert not torch.equal(*batch["field"])
    assert_same((batch["image"] / batch["field"])[1, 0], mbfc.correct(P.image, "n4").corrected)
    network = UNet(3, 1, 1, (4, 8), (2,))
    DiceLoss(sigmoid=True)(network(batch["image"]), batch["label"]).backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())

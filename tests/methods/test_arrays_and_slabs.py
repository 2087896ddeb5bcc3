"""A fit gives one field for arrays and tensors, and for a volume whole or slab by slab."""

import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import ROOT, assert_same, error, load, phantom, succeeds

import mbfc
from mbfc.backend import arrays
from mbfc.methods import create_method
from mbfc.methods.pairfit.learnt.parameters import Parameters

PHANTOM = phantom((40, 34, 28))
FIRST_WEIGHTS = str(ROOT / "bundles/pairfit/models/model_v1.pt")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "n4"},
        {"checkpoint": FIRST_WEIGHTS},
        {"slice_gains": True},
        {"mask": PHANTOM.labels > 1},
    ],
    ids=["pairfit", "n4", "first weights", "slice gains", "mask"],
)
@pytest.mark.parametrize("cut", [np.s_[...], np.s_[..., 12:17]], ids=["whole", "slab"])
def test_a_tensor_with_gradients_gets_the_field_of_an_array(options, cut):
    options = {key: value[cut] if key == "mask" else value for key, value in options.items()}
    image = torch.tensor(PHANTOM.image[cut], requires_grad=True)
    found = mbfc.correct(image, **options).field
    assert_same(found.detach(), mbfc.correct(PHANTOM.image[cut], **options).field, 5e-4)
    found.std().backward()
    assert image.grad.isfinite().all()
    assert image.grad.any()


@pytest.mark.parametrize("masked", [False, True])
def test_the_size_of_a_slab_changes_nothing(method, masked, monkeypatch):
    image, options = PHANTOM.image.copy(), {"weights": PHANTOM.labels / 3} if masked else {}
    image[5, 17, 14], image[30, 17, 14] = np.nan, -3
    whole = mbfc.correct(image, method, **options)
    monkeypatch.setattr(arrays, "_SLAB", 1)
    parts = mbfc.correct(image, method, **options)
    assert_same(parts.field, whole.field, 2e-4)
    assert parts.strength == pytest.approx(whole.strength, rel=1e-3)
    assert parts.warnings == whole.warnings
    assert "2 voxels" in parts.warnings[0]


@pytest.mark.slow
def test_a_large_volume_is_corrected(method):
    def enlarged(values):
        return values.astype("f4").repeat(5, axis=0).repeat(5, axis=1).repeat(6, axis=2)

    image, truth = enlarged(PHANTOM.image), enlarged(PHANTOM.field)
    assert error(mbfc.correct(image, method).field, truth, image > 0) < 0.02


@pytest.mark.parametrize("name", ["series.nii", "series.nii.gz"])
def test_a_scaled_series_is_read_and_divided_volume_by_volume(name, monkeypatch):
    monkeypatch.setattr("mbfc.io.voxels._VOXELS_PER_PART", 2 * PHANTOM.image.size)
    series = nib.Nifti1Image(PHANTOM.image[..., None] * np.arange(1, 6, dtype="f4"), np.eye(4))
    series.set_data_dtype("int16")
    nib.save(series, name)
    succeeds("correct", name, "-o", "out.nii", "--field", "field.nii", "--method", "n4")
    np.testing.assert_allclose(
        load("out.nii") * load("field.nii")[..., None], load(name), rtol=1e-5, atol=1e-3
    )


def test_results_do_not_share_memory_with_the_input_or_run_backwards(method):
    image = nib.Nifti1Image(PHANTOM.image, np.diag([-1.0, 1, -1, 1]))
    for result in (mbfc.correct(image, method), mbfc.correct(PHANTOM.image[::-1], method)):
        for values in (result.corrected, result.field, result.mask):
            values = np.asarray(getattr(values, "dataobj", values))
            assert torch.from_numpy(values).shape == PHANTOM.image.shape
            assert not np.shares_memory(values, image.dataobj)
    np.testing.assert_array_equal(image.dataobj, PHANTOM.image)


def test_the_fit_runs_the_perceptrons_that_are_exported():
    network, features = create_method("pairfit", {}).network("cpu"), torch.randn(26, 3, 4, 5)
    found = Parameters.of(network).stages()[-1].run("cells", features.numpy())
    np.testing.assert_allclose(found, network(features[None])[0], atol=1e-4)

"""What every registered method must do."""

import pickle
import shutil
from functools import cache

import nibabel as nib
import numpy as np
import pytest
import torch
from builders.bundles import edit_config
from helpers import assert_same, error, load, save, succeeds
from helpers import small_head as head
from monai.data import MetaTensor

import mbfc
from mbfc.bundles.folders import shipped
from mbfc.methods import METHODS
from mbfc.simulation.phantom import phantom_labels
from mbfc.transforms import CorrectBiasFieldd

pytestmark = pytest.mark.parametrize("name", METHODS)


@pytest.fixture(scope="module")
def quick_biasnet(tmp_path_factory):
    """A copy of the slowest method that cuts a third as many slices."""
    folder = shutil.copytree(shipped("biasnet"), tmp_path_factory.mktemp("quick") / "biasnet")
    edit_config(folder / "configs/inference.json", slice_stride=9)
    return folder


@pytest.fixture(autouse=True)
def _with_quick_biasnet(quick_biasnet, monkeypatch):
    def folder_of(name):
        return quick_biasnet if name == "biasnet" else shipped(name)

    monkeypatch.setattr("mbfc.methods.trained.shipped", folder_of)


def run(name, data=None, affine=None, **arguments):
    image = nib.Nifti1Image(
        head()[0] if data is None else data, head()[1] if affine is None else affine
    )
    return mbfc.correct(image, name, **arguments)


@cache
def usual(name):
    return run(name)


def field_of(result):
    return result.field.get_fdata()


def foreground_of(result):
    return result.mask.get_fdata() > 0


def test_the_image_is_the_corrected_one_times_the_field_on_its_own_grid(name):
    image, affine = head()
    assert_same(usual(name).corrected.get_fdata() * field_of(usual(name)), image)
    np.testing.assert_array_equal(usual(name).field.affine, affine)


def test_outside_the_foreground_the_field_stays_near_its_range_inside(name):
    field = field_of(usual(name))
    inside = field[foreground_of(usual(name))]
    assert inside.min() / 1.25 < field.min() < field.max() < inside.max() * 1.25


def test_the_foreground_keeps_its_mean(name):
    foreground = foreground_of(usual(name))
    before = head()[0][foreground].mean(dtype=float)
    assert usual(name).corrected.get_fdata()[foreground].mean() == pytest.approx(before, rel=1e-5)


def test_the_strength_is_the_log_fields_spread_in_the_foreground(name):
    log_field = np.log(field_of(usual(name))[foreground_of(usual(name))])
    assert usual(name).strength == pytest.approx(log_field.std(), rel=1e-3)


def test_it_evens_out_a_head(name):
    white = phantom_labels().numpy()[::2, ::2, ::2] == 3
    before, after = head()[0][white], usual(name).corrected.get_fdata()[white]
    assert after.std() / after.mean() < 0.8 * before.std() / before.mean()


def test_the_intensity_unit_and_the_voxel_scale_do_not_matter(name):
    image, affine = head()
    # DeepN4 keeps to this only because the head's 240 mm is the size that it gives a mouse.
    other = run(name, image * np.float32(1e-6), np.diag([0.037, 0.037, 0.037, 1]) @ affine)
    assert_same(field_of(other), field_of(usual(name)), 1e-3)


def test_the_stored_axis_order_does_not_matter(name):
    orientation = [[2, -1], [0, 1], [1, -1]]
    reoriented = mbfc.correct(nib.Nifti1Image(*head()).as_reoriented(orientation), name).field
    assert_same(nib.as_closest_canonical(reoriented).get_fdata(), field_of(usual(name)))


def test_a_slice_is_the_same_with_two_axes_or_three(name):
    picture = head()[0][..., 26]
    flat, thin = (field_of(run(name, data)) for data in (picture, picture[..., None]))
    assert (flat.shape, thin.shape) == (picture.shape, (*picture.shape, 1))
    assert_same(flat, thin[..., 0])


def test_bad_voxels_stay_in_place_and_a_mask_is_used(name):
    image = head()[0].copy()
    image[24, 30, 26], image[20, 30, 26] = np.nan, -5
    half = foreground_of(usual(name)) & (np.arange(image.shape[2]) > 24)
    result = run(name, image, mask=half)
    assert np.isnan(result.corrected.get_fdata()).sum() == 1
    assert np.isfinite(field_of(result)).all()
    assert error(field_of(result), field_of(usual(name)), ~half) > 1e-3


def test_all_routes_agree_and_leave_the_input_alone(name):
    image, affine = head()
    succeeds("correct", save("in.nii", image, affine), "-o", "out.nii", "--method", name)
    tensor = MetaTensor(
        torch.tensor(image)[None], affine=torch.tensor(affine), meta={"note": "kept"}
    )
    transform = pickle.loads(pickle.dumps(CorrectBiasFieldd("image", name, field_key="field")))
    out = transform({"image": tensor})
    np.testing.assert_array_equal(load("out.nii"), usual(name).corrected.get_fdata())
    np.testing.assert_array_equal(out["image"][0], load("out.nii"))
    np.testing.assert_array_equal(out["field"].affine, affine)
    np.testing.assert_array_equal(tensor[0], image)
    assert out["image"].meta["note"] == "kept"

"""Masks and weights that users bring."""

from functools import cache

import nibabel as nib
import numpy as np
import pytest
from helpers import (
    AFFINE,
    SHAPE,
    assert_same,
    coordinates,
    error,
    load,
    phantom,
    refuses,
    save,
    succeeds,
)
from scipy.ndimage import gaussian_filter

import mbfc

PHANTOM = phantom()
IMAGE = nib.Nifti1Image(PHANTOM.image, AFFINE)
PART = PHANTOM.mask & (
    coordinates()[0] + 0.5 * coordinates()[1] < 0.5
)  # Unlike any mirror of itself.


def field_with(mask, **arguments):
    return mbfc.correct(IMAGE, "n4", mask=mask, iterations=[10, 10], **arguments).field.get_fdata()


@cache
def plain_field():
    return field_with(PART)


@pytest.mark.filterwarnings("error")
def test_a_header_that_differs_by_rounding_is_the_same_grid():
    mask = nib.Nifti1Image(PART.astype(np.uint8), AFFINE + np.r_[np.full((3, 4), 1e-5), [[0] * 4]])
    mask.set_sform(mask.affine, code=4)
    assert_same(field_with(mask), plain_field())


def test_another_axis_order_is_reordered_exactly():
    mask = nib.Nifti1Image(PART.astype(np.uint8), AFFINE).as_reoriented([[1, -1], [2, 1], [0, -1]])
    assert_same(field_with(mask), plain_field())


def test_a_tenth_of_a_voxel_is_more_than_rounding():
    mask = nib.Nifti1Image(PART.astype(np.uint8), AFFINE + 0.4 * np.eye(4, k=3))
    with pytest.raises(mbfc.MbfcError, match=r"0\.4 mm apart"):
        field_with(mask)


def test_a_shifted_mask_is_refused_with_its_distance(scan):
    save("shifted.nii", PHANTOM.mask, AFFINE + 8 * np.eye(4, k=3))
    refuses("correct", scan, "-o", "o.nii", "--mask", "shifted.nii", saying=["shifted.nii", "8 mm"])


def test_a_coarser_mask_is_refused_unless_resampling_is_asked_for(scan):
    save("coarse.nii", PHANTOM.mask[::2, ::2, ::2], AFFINE @ np.diag([2, 2, 2, 1]))
    words = ("correct", scan, "-o", "o.nii", "--mask", "coarse.nii")
    refuses(*words, saying=["(24, 20, 16)", "(48, 40, 32)"])
    succeeds(*words, "--resample", "--field", "f.nii")
    assert error(load("f.nii"), PHANTOM.field, PHANTOM.mask) < 0.02


@pytest.mark.parametrize(
    "mask",
    [
        PART.astype(np.float64),
        255 * PART.astype(np.uint8),
        PART * np.array([0, 2, 41, 256])[PHANTOM.labels],
    ],
    ids=["float", "255", "labels"],
)
def test_any_non_zero_value_is_inside(mask):
    assert_same(field_with(mask), plain_field())


def test_labels_can_be_chosen():
    assert_same(field_with(np.where(PART, 41, 2), mask_labels=[41]), plain_field())


PROBABILITIES = gaussian_filter(PHANTOM.mask.astype(np.float32), 2)


def test_a_probability_map_is_refused_as_a_mask(scan):
    save("soft.nii", PROBABILITIES)
    refuses("correct", scan, "-o", "o.nii", "--mask", "soft.nii", saying=["soft.nii", "--weights"])


def test_a_probability_map_serves_as_weights(scan, method):
    words = ("--weights", save("soft.nii", PROBABILITIES), "--field", "f.nii", "--method", method)
    succeeds("correct", scan, "-o", "o.nii", *words)
    assert error(load("f.nii"), PHANTOM.field, PHANTOM.mask) < 0.02


def test_a_mask_still_counts_when_weights_are_given_too():
    with_both = field_with(PART, weights=PROBABILITIES)
    assert_same(with_both, field_with(None, weights=PROBABILITIES * PART))
    assert error(with_both, field_with(None, weights=PROBABILITIES), PHANTOM.mask) > 1e-3


def test_negative_weights_are_refused():
    with pytest.raises(mbfc.MbfcError, match="0 or more"):
        field_with(None, weights=PROBABILITIES - 0.1)


@pytest.mark.parametrize(
    "mask", [np.zeros(SHAPE, bool), ~PHANTOM.mask], ids=["zeros", "background"]
)
def test_an_empty_mask_is_named(scan, mask):
    refuses(
        "correct", scan, "-o", "o.nii", "--mask", save("m.nii", mask), saying="no usable voxels"
    )


@pytest.mark.parametrize("part", [coordinates()[0] < 0, PHANTOM.labels == 3], ids=["half", "ball"])
def test_a_partial_mask_limits_only_the_fit(method, part):
    corrected, field = mbfc.correct(PHANTOM.image, method, mask=PHANTOM.mask & part)
    spoilt = np.where(part, PHANTOM.image, PHANTOM.image[::-1] * 3)
    assert_same(mbfc.correct(spoilt, method, mask=PHANTOM.mask & part).field, field)
    assert (corrected[PHANTOM.mask] > 0).all()
    assert 0.6 < field.min() < field.max() < 1.6
    assert max(np.abs(np.diff(np.log(field), axis=axis)).max() for axis in range(3)) < 0.03


def test_the_automatic_mask_keeps_the_dark_side_and_can_be_saved(method):
    field = 2 ** coordinates()[0]
    noise = np.random.default_rng(0).rayleigh(8, SHAPE) * ~PHANTOM.mask
    save("in.nii", (PHANTOM.clean * field + noise).astype(np.float32))
    words = ["--save-mask", "m.nii", "--field", "f.nii", "--method", method]
    if method == "n4":  # Its defaults are for weaker fields.
        words += ["-O", "fwhm=0.3", "-O", "iterations=100x100x100"]
    succeeds("correct", "in.nii", "-o", "o.nii", *words)
    found = load("m.nii") > 0
    assert found[PHANTOM.mask].mean() > 0.99
    assert found[~PHANTOM.mask].mean() < 0.02
    assert error(load("f.nii"), field, PHANTOM.mask) < 0.3 * np.log(field[PHANTOM.mask]).std()


@pytest.mark.parametrize(
    "option",
    [
        "iterations=5x5",
        "shrink=3",
        "spline_distance_mm=60",
        "fwhm=0.3",
        "bins=50",
        "convergence=0.01",
        "spline_order=2",
        "wiener_noise=0.5",
    ],
)
def test_every_n4_option_acts_without_a_mask(option):
    plain = mbfc.correct(IMAGE, "n4", iterations=[8, 8]).field.get_fdata()
    name, value = option.split("=")
    changed = mbfc.correct(IMAGE, "n4", **{"iterations": [8, 8], name: value})
    assert error(changed.field.get_fdata(), plain, PHANTOM.mask) > 1e-5

"""Voxel values and content that users bring."""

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

import mbfc

PHANTOM = phantom()


@cache
def plain_field(method):
    return mbfc.correct(PHANTOM.image, method, mask=PHANTOM.mask).field


@pytest.mark.parametrize("value", [-100, 0, np.nan, np.inf])
def test_unusable_voxels_are_counted_and_act_as_if_masked_out(method, value):
    bad = PHANTOM.mask & (np.random.default_rng(0).random(SHAPE) < 0.01)
    if np.isnan(value):
        bad = PHANTOM.mask & np.isin(np.arange(SHAPE[2]), [14, 15])
    image = np.where(bad, value, PHANTOM.image).astype(np.float32)
    with pytest.warns(mbfc.MbfcWarning, match=f"{bad.sum()} voxels"):
        corrected, field = mbfc.correct(image, method, mask=PHANTOM.mask)
    assert_same(field, mbfc.correct(PHANTOM.image, method, mask=PHANTOM.mask & ~bad).field)
    np.testing.assert_array_equal(corrected, image / field)


@pytest.mark.parametrize("dtype", ["int16", "uint16", ">i2"])
def test_integers_are_the_same_as_floats(dtype):
    succeeds(
        "correct",
        save("in.nii", PHANTOM.image.round().astype(dtype)),
        "-o",
        "out.nii",
        "--method",
        "n4",
    )
    assert nib.load("out.nii").get_data_dtype() == np.float32
    assert_same(load("out.nii"), mbfc.correct(PHANTOM.image.round(), "n4").corrected)


def test_integer_output_is_scaled_and_not_clipped():
    image = (PHANTOM.image * 32000 / PHANTOM.image.max()).astype(np.int16)
    save("dim.nii", np.full(SHAPE, 0.5, np.float32))
    succeeds(
        "apply", save("in.nii", image), "--field", "dim.nii", "-o", "out.nii", "--dtype", "int16"
    )
    assert nib.load("out.nii").get_data_dtype() == np.int16
    np.testing.assert_allclose(load("out.nii"), 2.0 * image, atol=1.1)


def test_integer_output_is_refused_in_a_format_without_a_scale_factor(scan):
    refuses("correct", scan, "-o", "out.nrrd", "--dtype", "int16", saying="clip")


def test_slope_and_intercept_apply_once():
    stored = ((PHANTOM.image - 10) / 0.5).round().astype(np.int16)
    image = nib.Nifti1Image(stored, AFFINE)
    image.header.set_slope_inter(0.5, 10)
    nib.save(image, "in.nii.gz")
    succeeds("correct", "in.nii.gz", "-o", "out.nii.gz", "--method", "n4")
    assert_same(load("out.nii.gz"), mbfc.correct(stored * 0.5 + 10, "n4").corrected)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_extreme_units_keep_their_scale(method, unit):
    corrected, field = mbfc.correct(PHANTOM.image * unit, method, mask=PHANTOM.mask)
    assert_same(field, plain_field(method), 1e-3)
    assert corrected[PHANTOM.mask].mean() == pytest.approx(
        unit * PHANTOM.image[PHANTOM.mask].mean(), rel=1e-4
    )


@pytest.mark.parametrize(
    ("data", "saying"),
    [
        (
            np.where(PHANTOM.mask, PHANTOM.image - PHANTOM.image[PHANTOM.mask].mean(), 0),
            "correct first",
        ),
        (np.zeros(SHAPE, np.float32), "blank"),
        (np.full(SHAPE, np.nan, np.float32), "blank"),
        (PHANTOM.image.astype(np.complex64), "complex"),
        (np.zeros(SHAPE, [("R", "u1"), ("G", "u1"), ("B", "u1")]), "colour"),
    ],
    ids=["centred", "zeros", "nan", "complex", "colour"],
)
def test_what_is_no_magnitude_image_is_named(data, saying):
    refuses("correct", save("in.nii", data), "-o", "out.nii", saying=["in.nii", saying])


def test_a_known_field_is_found(method):
    assert error(plain_field(method), PHANTOM.field, PHANTOM.mask) < 0.02


def test_an_even_image_is_left_nearly_alone(method):
    result = mbfc.correct(PHANTOM.clean, method)
    assert result.strength < 0.01
    ratio = (
        result.corrected[PHANTOM.labels == 3].mean() / result.corrected[PHANTOM.labels == 1].mean()
    )
    assert ratio == pytest.approx(3, rel=0.02)


def test_a_constant_image_has_a_flat_field(method):
    assert_same(mbfc.correct(np.full(SHAPE, 7.0), method).field, 1, 1e-3)


def test_an_excluded_lesion_keeps_its_contrast(method):
    x, y, z = coordinates()
    lesion = (x - 0.35) ** 2 + y**2 + z**2 < 0.42**2
    assert lesion.sum() > 0.095 * PHANTOM.mask.sum()
    corrected = mbfc.correct(
        PHANTOM.image * (1 + 0.5 * lesion), method, mask=PHANTOM.mask & ~lesion
    ).corrected
    tissue = PHANTOM.labels == 2
    assert corrected[tissue & lesion].mean() / corrected[tissue & ~lesion].mean() == pytest.approx(
        1.5, rel=0.02
    )


@pytest.mark.parametrize("kind", ["central", "surface"])
def test_most_of_a_strong_field_is_removed(method, kind):
    x, y, z = coordinates()
    field = 1 + 2 * np.exp(-3 * (x**2 + y**2 + z**2)) if kind == "central" else np.exp(-0.8 * x)
    options = {"fwhm": 0.3, "iterations": "100x100x100"} if method == "n4" else {}
    found = mbfc.correct(PHANTOM.clean * field, method, **options).field
    assert error(found, field, PHANTOM.mask) < 0.35 * np.log(field[PHANTOM.mask]).std()


BRIGHT_BACKGROUND = np.where(
    PHANTOM.mask, PHANTOM.clean, np.random.default_rng(0).uniform(0, 900, SHAPE)
)


def test_a_noisy_bright_background_brings_a_warning(method):
    assert "automatic mask is doubtful" in mbfc.correct(BRIGHT_BACKGROUND, method).warnings[0]


def test_a_mask_overcomes_a_noisy_bright_background(method):
    masked = mbfc.correct(BRIGHT_BACKGROUND, method, mask=PHANTOM.mask)
    assert masked.strength < 0.01
    assert not masked.warnings


def test_a_learned_method_warns_beyond_its_training():
    assert (
        "whole human heads" in mbfc.correct(PHANTOM.image, "deepn4", spacing=[0.05] * 3).warnings[0]
    )
    assert not mbfc.correct(PHANTOM.image, "deepn4", spacing=[4] * 3).warnings

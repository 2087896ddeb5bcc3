"""Clipped voxels and bands of slices, which would mislead the fit without a word."""

import re

import numpy as np
import pytest
from builders.bodies import marbled_body
from helpers import error

import mbfc
from mbfc.correction.prepare import prepare_volume
from mbfc.methods.pairfit.outline import cell_averages
from mbfc.methods.pairfit.screening import crop_as_own_scan, without_clipped_voxels
from mbfc.numerics.grids import Grid

BODY = marbled_body((36, 32, 24))


def test_clipped_voxels_stay_out_of_the_fit_with_a_warning():
    ceiling = np.percentile(BODY.image[BODY.inside], 80)
    result = mbfc.correct(BODY.image.clip(max=ceiling))
    assert error(result.field, BODY.field, BODY.inside & (BODY.image < ceiling)) < 0.015
    (warning,) = result.warnings
    assert "20 % of the foreground is clipped" in warning


def test_the_flat_regions_of_a_drawn_phantom_are_not_taken_for_clipping():
    assert not mbfc.correct(np.where(BODY.clean > 0.8, 1.0, 0.5) * BODY.inside).warnings


@pytest.mark.parametrize("axis", range(3))
def test_bands_of_slices_get_a_warning_that_names_the_option(axis):
    gains = np.resize(np.linspace(0.9, 1.1, 6), BODY.image.shape[axis])
    banded = BODY.image * gains.reshape([-1] + [1] * (2 - axis))
    (warning,) = mbfc.correct(banded).warnings
    assert "slice_gains=true" in warning


def test_bands_get_no_warning_once_the_option_is_given():
    banded = BODY.image * np.resize([0.85, 1.0], BODY.image.shape[2])
    assert not mbfc.correct(banded, slice_gains=True).warnings


def test_the_warning_states_how_much_darker_the_slices_are():
    (warning,) = mbfc.correct(BODY.image * np.resize([0.7, 1.0], BODY.image.shape[2])).warnings
    assert 28 <= int(re.search(r"up to (\d+) %", warning)[1]) <= 33


@pytest.mark.parametrize(("percentile", "saying"), [(80, "left out"), (10, "hides the field")])
def test_clipped_voxels_are_left_out_unless_too_little_would_remain(percentile, saying):
    ceiling = np.percentile(BODY.image[BODY.inside], percentile)
    volume = prepare_volume(BODY.image.clip(max=ceiling), np.eye(4))
    at_ceiling = volume.image == volume.image.max()
    screened = without_clipped_voxels(volume)
    assert saying in volume.warnings[0]
    assert screened.foreground[at_ceiling].any() == (saying != "left out")
    assert screened.image[at_ceiling].any() == (saying != "left out")


def test_a_crop_gives_the_cells_that_it_would_give_as_a_scan_of_its_own():
    beside_a_bright_copy = prepare_volume(np.concatenate([BODY.image, 3 * BODY.image]), np.eye(4))
    crop = crop_as_own_scan(beside_a_bright_copy, np.s_[: len(BODY.image), :, :])
    grid = Grid.stretched(BODY.image.shape, (9, 8, 6))
    expected = cell_averages(grid, prepare_volume(BODY.image, np.eye(4)))
    np.testing.assert_allclose(cell_averages(grid, crop), expected, atol=1e-5)

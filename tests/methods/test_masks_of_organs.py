"""With a small or a long mask, the field is smooth inside and goes on smoothly outside."""

import numpy as np
import pytest
from builders.bodies import marbled_body
from helpers import coordinates
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import distance_transform_edt

import mbfc
from mbfc.numerics.continuation import continue_beyond_mask
from mbfc.numerics.separable import Separable


def test_the_field_has_no_trough_around_a_gland_beside_a_coil(method):
    body = marbled_body((48, 48, 24), fills_view=True)
    x, y, z = coordinates(body.image.shape)
    gland = x**2 + y**2 + (z / 2) ** 2 < 0.3**2
    log_field = np.log(mbfc.correct(body.clean * np.exp(1.2 * y), method, mask=gland).field)
    distance = distance_transform_edt(~gland)
    assert np.ptp(log_field[gland]) > 0.4
    assert log_field[distance > 8].min() - log_field[distance < 5].min() < 0.03


def test_the_mask_of_a_spine_gets_no_stripes():
    body = marbled_body((60, 48, 12), fills_view=True)
    x, y, _ = coordinates(body.image.shape)
    spine = (abs(y) < 0.15) & (abs(x) < 0.9)
    discs = np.where(np.arange(60) % 10 < 3, 1.25, 1)[:, None, None]
    log_field = np.log(mbfc.correct(body.image * discs, mask=spine).field)
    assert abs(np.diff(log_field, axis=0)).max() < 0.04


def random_spline(shape, seed):
    matrices = [np.vander(np.linspace(-1, 1, length), 3) for length in shape]
    return Separable(np.random.RandomState(seed).normal(0, 0.2, (3, 3, 3)).astype("f4"), matrices)


@settings(max_examples=8)
@given(st.sampled_from([(20, 18, 9), (70, 12, 8), (30, 26, 1)]), st.integers(0, 99))
def test_continuing_keeps_every_voxel_of_the_mask_and_stays_near_its_range(shape, seed):
    x, y, _ = coordinates(shape)
    mask, spline = (x - 0.2) ** 2 + y**2 < 0.2, random_spline(shape, seed)
    continued = continue_beyond_mask(spline, mask, (1.0, 1.0, 2.0))
    np.testing.assert_array_equal(continued[mask], spline.dense()[mask])
    far = distance_transform_edt(~mask) > 5
    assert continued[far].min() > continued[mask].min() - 0.2
    assert continued[far].max() < continued[mask].max() + 0.2


@pytest.mark.parametrize("axis", range(3))
def test_a_slope_goes_on_beyond_the_mask(axis):
    shape = (24, 24, 24)
    mask = sum(along**2 for along in coordinates(shape)) < 0.25
    ramp = 0.2 * coordinates(shape)[axis].astype("f4")
    continued = continue_beyond_mask(Separable(ramp, [np.eye(24)] * 3), mask, (1.0,) * 3)
    np.testing.assert_allclose(continued, ramp, atol=0.03)

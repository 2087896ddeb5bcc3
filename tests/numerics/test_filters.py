"""Gaussian, spline and log-Gabor filters, and the tying of slices."""

import numpy as np
import pytest
import torch
from builders.random_arrays import shapes, white_noise
from helpers import coordinates
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from mbfc.numerics.log_gabor import with_log_gabor
from mbfc.numerics.slices import slices_of, tie_slices
from mbfc.numerics.smoothing import WeightedSpline, gaussian_smooth, smooth_log_field


def tilted_plane(shape):
    x, y, z = coordinates(shape)
    return torch.from_numpy(0.1 * x - 0.05 * y + 0.07 * z)


@given(shapes, st.floats(0.4, 5))
def test_the_gaussian_equals_scipys(shape, sigma):
    values = white_noise(shape)
    blurred = gaussian_smooth(values, [sigma] * len(shape))
    np.testing.assert_allclose(blurred, gaussian_filter(values, sigma), atol=1e-12)


@pytest.mark.parametrize("mode", ["gaussian", "bspline"])
def test_smoothing_removes_noise_without_darkening_the_rim(mode):
    smooth = smooth_log_field(0.4 + 0.05 * white_noise((40, 36, 30)), mode, spans=3)
    assert (smooth - 0.4).std() < 0.005
    assert smooth[0].mean() == pytest.approx(0.4, abs=0.01)


def test_a_weighted_spline_ignores_what_has_no_weight():
    plane = tilted_plane((14, 12, 10))
    spoilt, weights = plane.clone(), torch.ones_like(plane)
    spoilt[5:9, 4:8, 3:7], weights[5:9, 4:8, 3:7] = 100, 0
    fitted = WeightedSpline(plane.shape, spans=2)(spoilt, weights)
    torch.testing.assert_close(fitted, plane, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("stride", "spans"), [(1, 0), (3, 2)])
def test_tying_recovers_a_field_whose_slices_are_each_shifted(stride, spans):
    plane = tilted_plane((12, 12, 12))
    shifted = {
        axis: stack + white_noise((len(stack), 1, 1), seed=axis)
        for axis, stack in slices_of(plane, stride).items()
    }
    tied = tie_slices(shifted, torch.ones_like(plane), stride, spans)
    assert (tied - plane).std() < 1e-3


@pytest.mark.parametrize("other_axes", [(10,), (6, 5)])
def test_a_log_gabor_map_passes_its_own_wavelength_and_no_constant(other_axes):
    cosine = torch.cos(2 * torch.pi * (torch.arange(72) + 0.5) / 36)
    wave = cosine.expand(*other_axes, 72).movedim(-1, 0)
    _, shorter, matching, longer = with_log_gabor(5 + wave[None], wavelengths=(12, 36, 108))
    torch.testing.assert_close(matching, wave, atol=1e-4, rtol=0)
    assert shorter.abs().max() < 0.2
    assert longer.abs().max() < 0.2


def test_log_gabor_wavelengths_are_in_voxels_of_the_finest_axis():
    wave = torch.cos(2 * torch.pi * (torch.arange(24) + 0.5) / 12).expand(5, 24)
    _, matching = with_log_gabor(wave[None], wavelengths=[36], spacing=(0.5, 1.5))
    torch.testing.assert_close(matching, wave, atol=1e-4, rtol=0)


def test_autocast_does_not_change_the_log_gabor_maps():
    image = 800 + 100 * torch.rand(1, 112, 112, generator=torch.Generator().manual_seed(0))
    with torch.autocast("cpu", torch.float16):
        maps = with_log_gabor(image)
    torch.testing.assert_close(maps, with_log_gabor(image))

"""Laws of splines, grids, masks, smoothing and simulation."""

import numpy as np
import pytest
import torch
from helpers import phantom
from hypothesis import given
from hypothesis import strategies as st
from numpy.random import RandomState
from scipy.interpolate import BSpline
from scipy.ndimage import gaussian_filter
from skimage.filters import threshold_multiotsu

from mbfc.numerics.grids import Grid
from mbfc.numerics.log_gabor import with_log_gabor
from mbfc.numerics.masks import otsu_thresholds
from mbfc.numerics.separable import contract
from mbfc.numerics.smoothing import gaussian_smooth, smooth_log_field
from mbfc.numerics.spline import refinement, spline_basis
from mbfc.simulation.fields import STRENGTHS, gaussian_pattern, random_field
from mbfc.simulation.scenes import textured_scene
from mbfc.simulation.synthesis import add_rician_noise

shapes = st.lists(st.integers(2, 14), min_size=2, max_size=3)
seeds = st.integers(0, 2**16)


def noise(shape, seed=0):
    return torch.from_numpy(RandomState(seed).standard_normal(shape))


@given(st.integers(1, 9), st.integers(1, 5))
def test_the_basis_is_scipys_and_refinement_keeps_the_spline(spans, order):
    at = torch.linspace(0, spans, 31, dtype=torch.float64)
    basis = spline_basis(at, spans, order)
    knots = np.arange(-order, spans + order + 1.0)
    np.testing.assert_allclose(
        basis, BSpline.design_matrix(at.numpy(), knots, order).toarray(), atol=1e-12
    )
    torch.testing.assert_close(
        spline_basis(2 * at, 2 * spans, order) @ torch.tensor(refinement(spans, order)), basis
    )


@given(shapes, st.integers(1, 20))
def test_contraction_is_the_kronecker_product(shape, rows):
    values, matrices = noise(shape), [noise((rows, n), n) for n in shape]
    whole = matrices[0]
    for matrix in matrices[1:]:
        whole = torch.kron(whole, matrix)
    torch.testing.assert_close(contract(values, matrices).flatten(), whole @ values.flatten())


@given(shapes, st.integers(1, 14))
def test_averaging_keeps_the_mean_and_commutes_with_flips(shape, size):
    values, grid = noise(shape), Grid.stretched(shape, [min(size, n) for n in shape])
    torch.testing.assert_close(grid.sample(values).mean(), values.mean())
    torch.testing.assert_close(grid.sample(values.flip(0)), grid.sample(values).flip(0))
    torch.testing.assert_close(grid.restore(grid.sample(values * 0 + 3)), values * 0 + 3)


@given(shapes, st.floats(0.4, 5))
def test_the_gaussian_is_scipys(shape, sigma):
    values = noise(shape)
    np.testing.assert_allclose(
        gaussian_smooth(values, [sigma] * len(shape)), gaussian_filter(values, sigma), atol=1e-12
    )


@pytest.mark.parametrize("mode", ["gaussian", "bspline"])
def test_smoothing_removes_noise_and_does_not_darken_the_rim(mode):
    smooth = smooth_log_field(0.4 + 0.05 * noise((40, 36, 30)), mode, spans=3)
    assert (smooth - 0.4).std() < 0.005
    assert smooth[0].mean() == pytest.approx(0.4, abs=0.01)


@pytest.mark.parametrize("classes", [2, 3, 4])
def test_otsus_thresholds_split_as_scikit_images_do(classes):
    values = torch.cat([0.25 * noise(3000, k) + k for k in range(classes)])
    np.testing.assert_allclose(
        otsu_thresholds(values, classes), threshold_multiotsu(values.numpy(), classes), atol=0.06
    )


@pytest.mark.parametrize("kind", STRENGTHS)
@given(shape=st.lists(st.integers(6, 16), min_size=2, max_size=3), seed=seeds)
def test_a_field_is_positive_centred_and_repeatable(kind, shape, seed):
    field = random_field(kind, shape, RandomState(seed))
    assert field.shape == tuple(shape)
    assert 0 < field.min() < 1 < field.max() < 60
    assert torch.equal(field, random_field(kind, shape, RandomState(seed)))


def test_each_strength_means_what_it_says():
    mask = torch.tensor(phantom().mask)

    def draw(kind, strength):
        return random_field(kind, mask.shape, RandomState(1), strength=strength, mask=mask)

    assert (draw("gaussian", 0.3) - 1).abs().max() == pytest.approx(0.3, abs=1e-5)
    assert draw("legendre", 0.7).aminmax() == pytest.approx((0.3, 1.7), abs=1e-5)
    assert draw("brainweb", 0.4)[mask].aminmax() == pytest.approx((0.8, 1.2), abs=1e-5)
    for kind in ("coil", "7t", "falloff"):
        assert draw(kind, 0.4)[mask].log().std() == pytest.approx(0.4, abs=1e-4)


def test_arrays_brighten_the_rim_on_any_side_and_7t_the_middle():
    labels = torch.tensor(phantom((20, 20, 20)).labels)
    coil, high = (
        torch.stack(
            [
                random_field(kind, labels.shape, RandomState(seed), mask=labels > 0)
                for seed in range(30)
            ]
        )
        for kind in ("coil", "7t")
    )
    assert coil[:, labels == 1].mean() > 1.05 * coil[:, labels == 3].mean()
    assert high[:, labels == 3].mean() > 1.3 * high[:, labels == 1].mean()
    assert len(set((coil * (labels > 0)).flatten(1).argmax(1).tolist())) > 20


@given(seeds)
def test_a_falloff_has_one_plateau_and_no_dip(seed):
    log_field = random_field("falloff", (24, 20), RandomState(seed)).log()
    for axis in (0, 1):
        assert log_field.diff(2, axis).max() < 1e-4


@given(seeds)
def test_a_textured_scene_is_repeatable_and_has_many_shades(seed):
    scene = textured_scene((48, 48), RandomState(seed))
    assert 0 <= scene.min() < scene.max() < 20
    assert len(scene[scene > 0.05].unique()) > 100
    assert torch.equal(scene, textured_scene((48, 48), RandomState(seed)))


def test_the_gaussian_pattern_has_its_covariance():
    rng = RandomState(0)
    draws = torch.stack([gaussian_pattern((11, 3), rng, 0.4) for _ in range(1500)])
    assert (draws[:, 2] * draws[:, 6]).mean() == pytest.approx(np.exp(-np.pi / 4), abs=0.06)


def test_noise_on_black_is_rayleigh():
    values = add_rician_noise(torch.zeros(200, 200), 2.0, RandomState(0))
    assert values.mean() == pytest.approx(2 * np.sqrt(np.pi / 2), rel=0.02)


@pytest.mark.parametrize("shape", [(72, 10), (72, 6, 5)])
def test_each_log_gabor_map_passes_its_wavelength_and_no_constant(shape):
    wave = (
        torch.cos(2 * torch.pi * (torch.arange(72) + 0.5) / 36)
        .view(-1, *[1] * (len(shape) - 1))
        .expand(shape)
    )
    maps = with_log_gabor(5 + wave[None])
    torch.testing.assert_close(maps[2], wave, atol=1e-4, rtol=0)
    assert maps[1].abs().max() < 0.2
    assert maps[3].abs().max() < 0.2

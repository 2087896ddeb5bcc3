"""N4 against SimpleITK, as the live reference."""

import numpy as np
import pytest
import SimpleITK as sitk
import torch
from helpers import phantom
from hypothesis import given
from hypothesis import strategies as st

from mbfc import MbfcError, n4_log_field
from mbfc.methods.n4.convergence import itk_measure
from mbfc.methods.n4.sharpen import Sharpener

SHAPE = (26, 22, 18)


def noisy_phantom(shape=SHAPE):
    background = np.random.default_rng(1).rayleigh(20, shape)
    return (phantom(shape).image + background).astype(np.float32)


def simpleitk_log_field(image, mask=None, *, shrink=1, spans=1, mask_label=1, **settings):
    settings = {"spline_order": 3, "convergence": 0.0, **settings}
    n4 = sitk.N4BiasFieldCorrectionImageFilter()
    n4.SetNumberOfThreads(1)
    n4.SetMaskLabel(mask_label)
    n4.SetNumberOfControlPoints(
        (np.broadcast_to(spans, image.ndim) + settings["spline_order"]).tolist()
    )
    setters = {
        "iterations": n4.SetMaximumNumberOfIterations,
        "convergence": n4.SetConvergenceThreshold,
        "spline_order": n4.SetSplineOrder,
        "fwhm": n4.SetBiasFieldFullWidthAtHalfMaximum,
        "wiener_noise": n4.SetWienerFilterNoise,
        "bins": n4.SetNumberOfHistogramBins,
    }
    for name, value in settings.items():
        setters[name](value)
    mask = np.ones(image.shape) if mask is None else mask
    itk_image = sitk.GetImageFromArray(image.T)
    itk_mask = sitk.GetImageFromArray(mask.astype(np.uint8).T)
    factors = [shrink] * image.ndim
    n4.Execute(sitk.Shrink(itk_image, factors), sitk.Shrink(itk_mask, factors))
    return sitk.GetArrayFromImage(n4.GetLogBiasFieldAsImage(itk_image)).T


def assert_parity(image, mask=None, **settings):
    settings.setdefault("iterations", [8, 8])
    mask_tensor = None if mask is None else torch.tensor(mask)
    ours = n4_log_field(torch.tensor(image), mask=mask_tensor, **settings).numpy()
    theirs = simpleitk_log_field(image, mask, **settings)
    assert np.sqrt(np.mean((ours - theirs) ** 2)) < 1e-4


@pytest.mark.parametrize(
    "settings",
    [
        {"iterations": [20, 20, 10, 10]},
        {"iterations": [5, 0, 5]},
        {"spline_order": 1},
        {"spline_order": 2},
        {"spline_order": 4},
        {"spans": [3, 1, 2]},
        {"bins": 64, "fwhm": 0.3, "wiener_noise": 0.1},
        {"bins": 512},
        {"iterations": [40, 40], "convergence": 1e-3},
    ],
    ids=str,
)
def test_every_parameter_matches_itk(settings):
    assert_parity(noisy_phantom(), **settings)


def test_a_slice_matches_itk():
    assert_parity(noisy_phantom((96, 80, 5))[..., 2].copy(), iterations=[20, 20, 20])


def test_a_mask_matches_itk():
    assert_parity(noisy_phantom((48, 40, 32)), phantom().mask)


def test_one_label_of_a_mask_matches_itk():
    assert_parity(noisy_phantom((48, 40, 32)), phantom().labels, mask_label=1)


@pytest.mark.parametrize("shrink", [2, 3])
def test_shrinking_matches_itk(shrink):
    assert_parity(noisy_phantom((60, 57, 50)), shrink=shrink)


def test_zero_and_negative_voxels_are_their_own_logarithm_as_in_itk():
    image = phantom(SHAPE).image
    image[3, 4:9, 5] = -0.5
    assert_parity(image)


def test_a_darkest_first_voxel_is_missed_as_in_itk():
    image = noisy_phantom() + 50
    image[0, 0, 0] = 5
    assert_parity(image)


def test_rounding_sometimes_drops_the_brightest_voxel_as_in_itk():
    settings = {"bins": 200, "fwhm": 0.15, "wiener_noise": 0.01}
    as_in_itk = Sharpener(**settings, itk_accidents=True)
    exact = Sharpener(**settings, itk_accidents=False)
    rng, differing = np.random.default_rng(0), 0
    for _ in range(100):
        values = torch.tensor([1, *rng.uniform(0, 2, 50), rng.uniform(2, 3)], dtype=torch.float32)
        if not torch.equal(as_in_itk.residual(values), exact.residual(values)):
            differing += 1
    assert 1 <= differing <= 20


def test_a_large_image_stops_when_itk_does():
    # The exact measure is about 4.3e-4 here, and would stop at once. ITK's rounded one is 5.8e-4.
    image = noisy_phantom((400, 400, 3))[..., 1].copy()
    assert_parity(image, iterations=[6], convergence=5e-4, fwhm=0.05)


@given(st.integers(2, 3000), st.floats(1e-4, 1e-2))
def test_the_blockwise_measure_equals_the_running_one(count, spread):
    ratio = np.exp(spread * np.random.default_rng(count).standard_normal(count)).astype(np.float32)
    mean = squares = np.float32(0)
    for n, value in enumerate(ratio, start=1):
        squares = np.float32(float(squares) + float((value - mean) ** 2) * (n - 1) / n)
        mean = np.float32(float(mean) * (1 - 1 / n) + float(value / np.float32(n)))
    assert itk_measure(ratio) == pytest.approx(np.sqrt(squares / (count - 1)) / mean, rel=1e-5)


def test_even_weights_act_as_a_mask():
    image, mask = torch.tensor(noisy_phantom()), torch.tensor(phantom(SHAPE).mask)
    masked = n4_log_field(image, mask=mask, iterations=[5])
    torch.testing.assert_close(n4_log_field(image, weights=0.5 * mask, iterations=[5]), masked)


def test_uneven_weights_change_the_fit():
    image, mask = torch.tensor(noisy_phantom()), torch.tensor(phantom(SHAPE).mask)
    masked = n4_log_field(image, mask=mask, iterations=[5])
    weighted = n4_log_field(image, weights=torch.linspace(0.01, 1, SHAPE[2]) * mask, iterations=[5])
    assert (weighted - masked).abs().max() > 1e-4


def test_the_gradient_matches_finite_differences():
    image = torch.tensor(noisy_phantom((12, 10, 8)) + 50, dtype=torch.float64, requires_grad=True)
    generator = torch.Generator().manual_seed(0)
    probe, direction = torch.randn(2, *image.shape, generator=generator).double()
    direction[image == image.max()] = 0  # Moving that voxel would move every bin.

    def score(values):
        return (n4_log_field(values, iterations=[3, 2]) * probe).sum()

    (gradient,) = torch.autograd.grad(score(image), image)
    step = 1e-5
    slope = (score(image + step * direction) - score(image - step * direction)) / (2 * step)
    assert float((gradient * direction).sum()) == pytest.approx(float(slope.detach()), rel=1e-3)


def test_an_even_image_has_a_flat_field():
    assert not n4_log_field(torch.full((8, 8, 8), 3.0)).any()


def test_an_empty_mask_is_refused():
    with pytest.raises(MbfcError, match="no usable voxels"):
        n4_log_field(torch.ones(8, 8), mask=torch.zeros(8, 8))


def test_an_axis_too_short_for_the_shrink_factor_is_named():
    with pytest.raises(MbfcError, match="axis 2"):
        n4_log_field(torch.ones(16, 16, 5), shrink=4)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_gives_a_close_field():
    image = torch.tensor(noisy_phantom())
    torch.testing.assert_close(
        n4_log_field(image.cuda()).cpu(), n4_log_field(image), atol=0.01, rtol=0
    )

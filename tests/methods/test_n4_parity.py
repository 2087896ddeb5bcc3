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

SMALL = (26, 22, 18)


def noisy(shape=SMALL):
    background = np.random.default_rng(1).rayleigh(20, shape)
    return (phantom(shape).image + background).astype(np.float32)


def reference(image, mask=None, *, shrink=1, spans=1, mask_label=1, **settings):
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
    images = [sitk.GetImageFromArray(v.T) for v in (image, mask.astype(np.uint8))]
    n4.Execute(*(sitk.Shrink(v, [shrink] * image.ndim) for v in images))
    return sitk.GetArrayFromImage(n4.GetLogBiasFieldAsImage(images[0])).T


def assert_parity(image, mask=None, **settings):
    settings.setdefault("iterations", [8, 8])
    ours = n4_log_field(
        torch.tensor(image), mask=None if mask is None else torch.tensor(mask), **settings
    )
    assert np.sqrt(np.mean((ours.numpy() - reference(image, mask, **settings)) ** 2)) < 1e-4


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
    assert_parity(noisy(), **settings)


def test_a_slice_matches_itk():
    assert_parity(noisy((96, 80, 5))[..., 2].copy(), iterations=[20, 20, 20])


def test_masks_and_labels_match_itk():
    assert_parity(noisy((48, 40, 32)), phantom().mask)
    assert_parity(noisy((48, 40, 32)), phantom().labels, mask_label=1)


@pytest.mark.parametrize("shrink", [2, 3])
def test_shrinking_matches_itk(shrink):
    assert_parity(noisy((60, 57, 50)), shrink=shrink)


def test_zero_and_negative_voxels_are_their_own_logarithm_as_in_itk():
    image = phantom(SMALL).image
    image[3, 4:9, 5] = -0.5
    assert_parity(image)


def test_a_darkest_first_voxel_is_missed_as_in_itk():
    image = noisy() + 50
    image[0, 0, 0] = 5
    assert_parity(image)


def test_itk_sometimes_drops_the_brightest_voxel():
    rng, sharpeners = (
        np.random.default_rng(0),
        [Sharpener(bins=200, fwhm=0.15, wiener_noise=0.01, itk_accidents=a) for a in (True, False)],
    )
    differing = 0
    for _ in range(100):
        values = torch.tensor(
            np.r_[1, rng.uniform(0, 2, 50), rng.uniform(2, 3)], dtype=torch.float32
        )
        differing += not torch.equal(*(s.residual(values) for s in sharpeners))
    assert 1 <= differing <= 20


def test_a_large_image_stops_when_itk_does():
    assert_parity(noisy((48, 48, 48)), iterations=[30, 30], convergence=1e-3)


@given(st.integers(2, 3000), st.floats(1e-4, 1e-2))
def test_the_blockwise_measure_equals_the_running_one(count, spread):
    ratio = np.exp(spread * np.random.default_rng(count).standard_normal(count)).astype(np.float32)
    mean = squares = np.float32(0)
    for n, value in enumerate(ratio, start=1):
        squares = np.float32(float(squares) + float((value - mean) ** 2) * (n - 1) / n)
        mean = np.float32(float(mean) * (1 - 1 / n) + float(value / np.float32(n)))
    assert itk_measure(ratio) == pytest.approx(np.sqrt(squares / (count - 1)) / mean, rel=1e-5)


def test_weights_of_zero_act_as_a_mask_and_others_as_confidence():
    image, mask = torch.tensor(noisy()), torch.tensor(phantom(SMALL).mask)
    masked = n4_log_field(image, mask=mask, iterations=[5])
    torch.testing.assert_close(n4_log_field(image, weights=0.5 * mask, iterations=[5]), masked)
    ramp = torch.linspace(0.01, 1, SMALL[2]) * mask
    assert (n4_log_field(image, weights=ramp, iterations=[5]) - masked).abs().max() > 1e-4


def test_the_gradient_matches_finite_differences():
    image = torch.tensor(noisy((12, 10, 8)) + 50, dtype=torch.float64, requires_grad=True)
    probe, direction = torch.randn(
        2, *image.shape, generator=torch.Generator().manual_seed(0)
    ).double()
    direction[image == image.max()] = 0

    def score(values):
        return (n4_log_field(values, iterations=[3, 2]) * probe).sum()

    (gradient,) = torch.autograd.grad(score(image), image)
    numeric = (score(image + 1e-5 * direction) - score(image - 1e-5 * direction)) / 2e-5
    assert float((gradient * direction).sum()) == pytest.approx(float(numeric.detach()), rel=1e-3)


def test_degenerate_input_is_flat_or_named():
    assert not n4_log_field(torch.full((8, 8, 8), 3.0)).any()
    with pytest.raises(MbfcError, match="no usable voxels"):
        n4_log_field(torch.ones(8, 8), mask=torch.zeros(8, 8))
    with pytest.raises(MbfcError, match="axis 2"):
        n4_log_field(torch.ones(16, 16, 5), shrink=4)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_gives_a_close_field():
    image = torch.tensor(noisy())
    torch.testing.assert_close(
        n4_log_field(image.cuda()).cpu(), n4_log_field(image), atol=0.01, rtol=0
    )

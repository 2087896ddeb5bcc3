"""Each loss on a case that is worked out by hand."""

from math import log, sqrt
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from builders.networks import FixedNetwork

from mbfc import losses
from mbfc.losses.ubc import soft_entropy


def row(*values):
    return torch.tensor(values).float().reshape(1, 1, 1, -1)


def network_with_fields(*fields):
    """A network that returns these fields for a batch, whatever it is shown."""
    return lambda image: torch.cat(fields).log()


def test_the_field_error_matches_a_worked_case():
    batch = {"image": row(1, 1, 1), "field": row(3, 3, 50), "mask": row(1, 1, 0)}
    assert losses.FieldError()(network_with_fields(row(1, 4, 1)), batch).item() == pytest.approx(
        log(2)
    )


def test_deepn4s_loss_matches_a_worked_case():
    # At a geometric mean of 1, the field is (1/2, 2) and the truth (1, 1).
    batch = {"image": row(1, 4, 9), "field": row(3, 3, 50), "mask": row(1, 1, 0)}
    expected = ((0.5**2 + (2 - 1) ** 2) + (1**2 + (2 - 4) ** 2)) / 2
    assert losses.DeepN4Loss()(network_with_fields(row(1, 4, 1)), batch).item() == pytest.approx(
        expected
    )


def test_deepn4s_loss_on_a_coarse_grid_is_that_of_the_averaged_maps():
    def doubled(*values):
        return F.interpolate(row(*values)[None], scale_factor=2.0)

    batch = {"image": doubled(1, 4, 9), "field": doubled(3, 3, 50), "mask": doubled(1, 1, 0)}
    network = SimpleNamespace(coarse=network_with_fields(row(1, 4, 1)[None]))
    value = losses.DeepN4Loss(coarse=True, root=True)(network, batch)
    assert value.item() == pytest.approx(sqrt(6.25 / 2))


def test_biasnets_loss_matches_a_worked_case():
    # Of two even maps, SSIM compares only the means.
    ones = torch.ones(1, 1, 16, 16)
    loss = losses.BiasNetLoss(ssim_weight=2, free_factor=False)
    value = loss(network_with_fields(1.5 * ones), {"image": ones, "field": ones, "mask": ones})
    assert value.item() == pytest.approx(0.5**2 + 2 * (1 - 3 / 3.25), rel=1e-2)
    rooted = losses.BiasNetLoss(ssim_weight=0, free_factor=False, root=True)
    batch = dict.fromkeys(("image", "field", "mask"), torch.cat([ones, ones]))
    value = rooted(network_with_fields(torch.cat([1.5 * ones, 0.9 * ones])), batch)
    assert value.item() == pytest.approx((0.5 + 0.1) / 2, rel=1e-3)


def test_the_implicit_and_explicit_losses_match_a_worked_case():
    batch = {"image": row(1, 1), "field": row(1, 2)}
    # F is (2, 2) for v·g and (1, 2) for v, so their ratio (2, 1) misses g by 1 in both pixels.
    implicit = losses.ImplicitLoss(alpha=0.2, shrinkage=3)(
        network_with_fields(row(2, 2), row(1, 2)), batch
    )
    assert implicit.item() == pytest.approx(1 + 3 * 0.5 + 0.2 * (1 + 0.5))
    # With a stride of 2, R sees only the first of the two pictures.
    fields = torch.cat([row(2, 2), row(1, 2)]).log()
    strided = losses.ImplicitLoss(alpha=0.2, stride=2)(lambda image: fields[: len(image)], batch)
    assert strided.item() == pytest.approx(1 + 0.2 * 2)
    explicit = losses.ExplicitLoss(alpha=0.5)(network_with_fields(row(2, 2)), batch)
    assert explicit.item() == pytest.approx(0.5 + 0.5 * 1)


def test_ubcs_curvature_matches_a_worked_case():
    # The logarithm is x²/100 along one axis, so its second differences are all 0.02.
    inverse = (torch.arange(13.0) ** 2 / 100).exp().expand(1, 1, 13, 13, 13)
    network = SimpleNamespace(inverse_field=lambda image, size: inverse)
    batch = {"image": torch.rand(inverse.shape, generator=torch.Generator().manual_seed(0))}
    bent, plain = (losses.UBCLoss(curvature=weight)(network, batch) for weight in (1000, 0))
    assert (bent - plain).item() == pytest.approx(1000 * 0.02**2, rel=1e-3)


def test_ubcs_terms_match_a_worked_case():
    def only(term, image, inverse):
        weights = dict.fromkeys(("entropy", "gradient_entropy", "smoothness", "statistics"), 0.0)
        network = FixedNetwork(-inverse.log().expand(1, 1, 4, 4, 4))
        loss = losses.UBCLoss(**weights | {term: 1.0})
        return loss(network, {"image": image.expand(1, 1, 4, 4, 4)}).item()

    def kernel_entropy(share):  # Of one value that lies between two bins.
        bins = np.arange(-4, 6)
        taps = [np.exp(-0.6 * (bins - at) ** 2) * (abs(bins - at) <= 4) for at in (0, 1)]
        density = ((1 - share) * taps[0] + share * taps[1]) / taps[0].sum()
        return -(density * np.log(density)).sum()

    ones, ramp, one_value = row(1, 1, 1, 1), row(1, 2, 3, 4), kernel_entropy(199 / 1.5 % 1)
    assert only("smoothness", ones, ramp) == pytest.approx(1 / 3)
    assert only("statistics", ramp, 3 * ones) == pytest.approx(2)
    assert only("widening", ones, ramp) == pytest.approx(sqrt(1.25 * 64 / 63) / 2.5)
    assert only("widening", ramp, 1 / ramp) == 0
    assert only("statistics", ones, ramp) == pytest.approx(1.5 + sqrt(1.25 * 64 / 63) / 2.5)
    assert only("entropy", ones, ones) == pytest.approx(one_value, abs=1e-3)
    assert only("entropy", row(1, 1, 2, 2), ones) == pytest.approx(one_value + log(2), abs=0.01)
    assert only("gradient_entropy", ramp, ones) == pytest.approx(one_value, abs=1e-3)


def test_s2dnets_loss_matches_a_worked_case():
    # One class holds every pixel, so its centre is 1. With no window, the best field is the image.
    image = torch.tensor([[0.5, 1.5], [0.5, 1.5]])[None, None]
    field, ones = torch.tensor([[1.0, 1.0], [2.0, 2.0]])[None, None], torch.ones(1, 1, 2, 2)
    squares = (0.5**2 + 0.5**2 + 1.5**2 + 0.5**2) / 4
    for tv in (0, 2):  # The total variation is weighted to be that multiple of the field's loss.
        loss = losses.S2DNetsLoss(sigma=0.01, tv=tv)
        value = loss(FixedNetwork(field.log(), ones), {"image": image, "mask": ones})
        assert value.item() == pytest.approx((1 + tv) * squares, rel=1e-4)
    # Centres of 1.5 and 0.5 are 1 out of order, and fit the pixels exactly.
    shares = torch.cat([image > 1, image < 1], 1).float()
    loss = losses.S2DNetsLoss(sigma=0.01, tv=0, ordering=3)
    assert loss(
        FixedNetwork(0 * ones, shares), {"image": image, "mask": ones}
    ).item() == pytest.approx(3)


def test_the_entropy_is_that_of_a_gaussian_kernel_one_bin_wide():
    torch.manual_seed(0)
    values = 0.5 + 0.02 * torch.randn(3000)
    density = (-0.5 * (199 * values[:, None] - torch.arange(200)) ** 2).exp().sum(0)
    expected = torch.special.entr(density / density.sum()).sum()
    assert soft_entropy(values, torch.tensor(1.0)).item() == pytest.approx(
        expected.item(), abs=1e-3
    )


def test_dimming_an_image_does_not_lower_ubcs_entropy():
    image = torch.rand(1, 1, 8, 8, 8, generator=torch.Generator().manual_seed(0))
    loss = losses.UBCLoss(statistics=0)
    unchanged = loss(FixedNetwork(torch.zeros_like(image)), {"image": image})
    dimmed = loss(FixedNetwork(torch.ones_like(image)), {"image": image})
    assert dimmed.item() == pytest.approx(unchanged.item(), rel=1e-4)

"""Descending each loss leads to a known field."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from builders.networks import FixedNetwork
from helpers import coordinates, error, phantom

from mbfc import losses
from mbfc.losses.s2dnets import closed_form_targets, distance_from_polished


def descend(loss, network_of, start, batch, rate):
    values = start.requires_grad_()
    optimizer = torch.optim.Adam([values], rate)
    for _ in range(120):
        optimizer.zero_grad()
        loss(network_of(values), batch).backward()
        optimizer.step()
    return values.detach()


@pytest.mark.parametrize(
    "loss",
    [
        losses.FieldError(),
        losses.DeepN4Loss(),
        losses.BiasNetLoss(),
        losses.ExplicitLoss(alpha=0),
        losses.UBCLoss(),
        losses.S2DNetsLoss(sigma=2, tv=0.1, free_background=True),
    ],
    ids=lambda loss: type(loss).__name__,
)
def test_descent_recovers_a_known_field(loss):
    cut = np.s_[...] if isinstance(loss, losses.UBCLoss) else np.s_[..., 8]
    truth = phantom((24, 20, 16))
    x, y, _ = (torch.tensor(v[cut]).float()[None, None] for v in coordinates((24, 20, 16)))
    labels, clean = (torch.tensor(v[cut]).float()[None, None] for v in (truth.labels, truth.clean))
    field, mask = (0.15 * x - 0.1 * y).exp(), (labels > 0).float()
    shares = F.one_hot(labels[:, 0].long()).movedim(-1, 1).float()
    batch = {"image": clean * field / 900, "field": field, "mask": mask}
    start = torch.tensor([0.03, 0.0])
    a, b = descend(loss, lambda v: FixedNetwork(v[0] * x + v[1] * y, shares), start, batch, 0.01)
    assert error((a * x + b * y).exp(), field, mask.numpy() > 0) < 0.02  # From 0.065.


def test_implicit_descent_learns_to_read_a_field_that_it_is_never_shown_alone():
    ramp = torch.linspace(-1, 1, 8).expand(1, 1, 8, 8)
    picture, field = (0.2 * ramp.mT).exp(), (0.3 * ramp).exp()
    batch = {"image": picture * field, "field": field}

    def network_of(gain):
        return lambda image: gain * (image.log() - image.log().mean((2, 3), keepdim=True))

    gain = descend(losses.ImplicitLoss(), network_of, torch.tensor(0.2), batch, 0.03)
    assert gain.item() == pytest.approx(1, abs=0.03)


def test_the_truth_is_a_fixed_point_of_s2dnets_targets():
    labels, field = (
        torch.tensor(v[..., 16])[None, None] for v in (phantom().labels, phantom().field)
    )
    shares = F.one_hot(labels[:, 0].long()).movedim(-1, 1).double()
    best_field, best_shares = closed_form_targets(
        0.3 * labels * field, (labels > 0).double(), field, shares, 2
    )
    assert (best_field / field - 1)[labels > 0].abs().max() < 0.02
    assert (best_shares - shares).abs().max() < 0.01


def test_the_polished_target_pulls_a_slices_field_to_the_truth_at_any_factor():
    labels, field = (
        torch.tensor(v[..., 16]).float()[None, None] for v in (phantom().labels, phantom().field)
    )
    mask, truth = (labels > 0).float(), field.log()
    image = 0.3 * (4 - labels) * mask * field  # Every tissue holds one of the starting quantiles.
    tilted = (truth + torch.linspace(-0.1, 0.1, truth.shape[-1])).requires_grad_()
    distance = distance_from_polished(image, mask, tilted)
    assert distance > 2 * distance_from_polished(image, mask, truth)
    torch.testing.assert_close(distance_from_polished(image, mask, tilted - 1), distance)
    distance.backward()
    assert F.cosine_similarity(tilted.grad.flatten(), (mask * (tilted - truth)).flatten(), 0) > 0.5
    assert distance_from_polished(0 * image, 0 * mask, truth) == 0

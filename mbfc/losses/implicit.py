"""Implicit training, and the explicit baseline (Simkó et al., 2022).

In both, ``image`` is a picture v times the generated ``field`` g.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from mbfc.losses.base import Batch, masked_mean


def _field(network: nn.Module, image: Tensor) -> Tensor:
    """Every pass sees an image whose maximum is 1."""
    return network(image / image.amax((1, 2, 3), keepdim=True).clamp(min=1e-12)).exp()


def _distance(first: Tensor, second: Tensor, mask: Tensor | None) -> Tensor:
    """Mean squared difference. In a mask, up to the factor that the image's scaling has erased."""
    if mask is None:
        return ((first - second) ** 2).mean()
    difference = first / masked_mean(first, mask) - second / masked_mean(second, mask)
    return masked_mean(difference**2, mask).mean()


def _leftover(network: nn.Module, image: Tensor, field: Tensor) -> Tensor:
    """A corrected image should look free of any field."""
    return ((_field(network, image / field) - 1) ** 2).mean()


@dataclass(frozen=True, kw_only=True)
class ImplicitLoss:
    """``mean((F(v·g) / F(v) - g)²) + alpha·(R(v) + R(v·g))``, which needs no clean image.

    Args:
        alpha: Weight of R(v) = mean((F(v / F(v)) - 1)²).
        shrinkage: Weight of mean((F(v) - 1)²), which the paper does not have. Any filter that
            flattens a picture meets its loss, content and all. This term prefers, among them, the
            one that changes pictures least.
        stride: R sees every n-th picture, which saves up to half of the passes.
    """

    alpha: float = 0.2
    shrinkage: float = 0.0
    stride: int = 1

    def __call__(self, network: nn.Module, batch: Batch) -> Tensor:
        shaded, added = batch["image"], batch["field"]
        both = torch.cat([shaded, shaded / added])
        fields = _field(network, both)
        with_field, without = fields.chunk(2)
        mask = batch.get("mask")
        loss = _distance(with_field / without, added, mask)
        loss = loss + self.shrinkage * _distance(without, torch.ones_like(without), mask)
        return loss + 2 * self.alpha * _leftover(
            network, both[:: self.stride], fields[:: self.stride]
        )


@dataclass(frozen=True, kw_only=True)
class ExplicitLoss:
    """``mean((F(u·g) - g)²) + alpha·R(u·g)``, for pictures u that are known to be clean."""

    alpha: float = 0.5

    def __call__(self, network: nn.Module, batch: Batch) -> Tensor:
        field = _field(network, batch["image"])
        loss = _distance(field, batch["field"], batch.get("mask"))
        return loss + self.alpha * _leftover(network, batch["image"], field)

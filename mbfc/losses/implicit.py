"""Implicit training, and the explicit baseline (Simkó et al., 2022).

In both, a batch's ``image`` is a picture v times the generated ``field`` g, each ``(B, 1, H, W)``.
F is the field that the network predicts. An optional ``mask`` limits where fields are compared.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from mbfc.losses.base import Batch, masked_mean


def _predicted_field(network: nn.Module, image: Tensor) -> Tensor:
    """Return F(image). The network always sees an image whose maximum is 1."""
    brightest = image.amax((1, 2, 3), keepdim=True).clamp(min=1e-12)
    return network(image / brightest).exp()


def _field_distance(first: Tensor, second: Tensor, mask: Tensor | None) -> Tensor:
    """Return the mean squared difference of two fields.

    With a mask, each is first divided by its mean, since scaling the image has erased that factor.
    """
    if mask is None:
        return ((first - second) ** 2).mean()
    difference = first / masked_mean(first, mask) - second / masked_mean(second, mask)
    return masked_mean(difference**2, mask).mean()


def _leftover_field(network: nn.Module, image: Tensor, field: Tensor) -> Tensor:
    """Return the paper's R: how far from 1 the network finds the field of a corrected image."""
    return ((_predicted_field(network, image / field) - 1) ** 2).mean()


@dataclass(frozen=True, kw_only=True)
class ImplicitLoss:
    """``mean((F(v·g) / F(v) - g)²) + alpha·(R(v) + R(v·g))``, which needs no clean image.

    Args:
        alpha: Weight of R(v) = mean((F(v / F(v)) - 1)²).
        shrinkage: Weight of mean((F(v) - 1)²), which the paper does not have. Any filter that
            flattens a picture meets its loss, content and all. This term prefers, among them, the
            one that changes pictures least.
        stride: R sees every n-th picture, which saves up to half of the passes.

    Returns:
        Called with a network and a batch, the loss as a scalar tensor.

    Example:
        >>> import torch
        >>> from mbfc.losses import ImplicitLoss
        >>> batch = {"image": torch.ones(1, 1, 8, 8), "field": torch.full((1, 1, 8, 8), 1.5)}
        >>> finds_no_field = torch.zeros_like
        >>> ImplicitLoss()(finds_no_field, batch)
        tensor(0.2500)
    """

    alpha: float = 0.2
    shrinkage: float = 0.0
    stride: int = 1

    def __call__(self, network: nn.Module, batch: Batch) -> Tensor:
        shaded = batch["image"]
        added_field = batch["field"]
        mask = batch.get("mask")
        images = torch.cat([shaded, shaded / added_field])  # One pass serves both v·g and v.
        fields = _predicted_field(network, images)
        shaded_field, picture_field = fields.chunk(2)

        consistency = _field_distance(shaded_field / picture_field, added_field, mask)
        change = _field_distance(picture_field, torch.ones_like(picture_field), mask)
        leftover = _leftover_field(network, images[:: self.stride], fields[:: self.stride])
        # That is the mean of R(v) and R(v·g), and the paper takes their sum.
        return consistency + self.shrinkage * change + 2 * self.alpha * leftover


@dataclass(frozen=True, kw_only=True)
class ExplicitLoss:
    """``mean((F(u·g) - g)²) + alpha·R(u·g)``, for pictures u that are known to be clean.

    Args:
        alpha: Weight of R, which is as in :class:`ImplicitLoss`.

    Returns:
        Called with a network and a batch, the loss as a scalar tensor.

    Example:
        >>> import torch
        >>> from mbfc.losses import ExplicitLoss
        >>> batch = {"image": torch.ones(1, 1, 8, 8), "field": torch.full((1, 1, 8, 8), 1.5)}
        >>> finds_no_field = torch.zeros_like
        >>> ExplicitLoss()(finds_no_field, batch)
        tensor(0.2500)
    """

    alpha: float = 0.5

    def __call__(self, network: nn.Module, batch: Batch) -> Tensor:
        field = _predicted_field(network, batch["image"])
        error = _field_distance(field, batch["field"], batch.get("mask"))
        return error + self.alpha * _leftover_field(network, batch["image"], field)

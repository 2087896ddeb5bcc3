"""S2DNets' self-supervised objective (Liang et al., 2025)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mbfc.losses.base import Batch, masked_mean
from mbfc.numerics.clustering import polish_within_mask
from mbfc.numerics.smoothing import gaussian_smooth

_TINY = 1e-8
_POLISH_STEPS = 6
_AT_EDGES = 0.05  # Weight of a pixel that holds two tissues, against 1 for a flat one.
_SOFTNESS = 0.01  # Errors below this count by their square.
_LEVEL, _ANCHOR = 0.5, 0.01  # A free factor is held gently where the sigmoid is steepest.


def closed_form_targets(
    image: Tensor, mask: Tensor, field: Tensor, memberships: Tensor, sigma: float
) -> tuple[Tensor, Tensor]:
    """Return the field and the memberships that each minimise the local clustering energy.

    The fuzziness is 2. The first class is the background, so its centre ignores mask and field.
    """

    def blur(values: Tensor) -> Tensor:
        return gaussian_smooth(values, [sigma, sigma], radius=round(2 * sigma))

    def total(values: Tensor) -> Tensor:
        return values.sum((2, 3), keepdim=True)

    reach = mask / (blur(mask) + _TINY)
    shares = memberships**2
    weight, signal = reach * blur(mask * shares), reach * blur(mask * image * shares)
    centres = total(field * signal) / (total(field**2 * weight) + _TINY)
    centres[:, :1] = total(image * shares[:, :1]) / (total(shares[:, :1]) + _TINY)
    local_field = reach * blur(mask * field) + 1 - mask
    closeness = 1 / ((image - centres * local_field) ** 2 + _TINY)
    best_field = (centres * signal).sum(1, keepdim=True) / (
        (centres**2 * weight).sum(1, keepdim=True) + _TINY
    )
    return best_field + 1 - mask, closeness / closeness.sum(1, keepdim=True)


def distance_from_polished(image: Tensor, mask: Tensor, log_field: Tensor) -> Tensor:
    """Return the mean distance, up to a factor, of slices' fields from their own polished fields.

    A local window moves the paper's target only a little from the present field, and takes up
    anatomy. A spline over the whole slice does neither.
    """
    with torch.no_grad():
        slices = zip(image, log_field, mask > 0, strict=True)
        polished, flatness = zip(
            *(polish_within_mask(*one, _POLISH_STEPS) for one in slices), strict=True
        )
    weights, errors = mask * (_AT_EDGES + torch.stack(flatness)), log_field - torch.stack(polished)
    errors = errors - masked_mean(errors, weights)
    return masked_mean((errors**2 + _SOFTNESS**2).sqrt(), weights).mean()


@dataclass(frozen=True, kw_only=True)
class S2DNetsLoss:
    """Each network's squared distance from its closed-form target, plus total variation.

    The weight of the total variation adapts at each step, to ``tv`` times the ratio of the field's
    loss to it. The batch needs a ``mask``, and no clean image.

    Args:
        sigma: Width of the local window, in pixels.
        tv: 1 is the paper's weight, and 0 its ablation.
        ordering: Weight of the term that keeps the classes' centres in rising order.
        free_background: Score the field only in the mask, and only up to a factor. The paper
            pulls it to 1 outside, which includes any tissue too dark for the mask.
        polished: Weight of a second target for the field: itself, after a few clustering steps
            with a spline. The paper has none.
    """

    sigma: float = 4.0
    tv: float = 1.0
    ordering: float = 1.0
    free_background: bool = False
    polished: float = 0.0

    def __call__(self, network: Any, batch: Batch) -> Tensor:
        image, mask = batch["image"], batch["mask"].float()
        log_field, memberships = network(image), network.memberships(image)
        field = log_field.exp()
        anchor = field.new_zeros(())
        if self.free_background:
            level = masked_mean(field, mask).clamp(min=1e-3)
            field, anchor = field / level, _ANCHOR * ((level - _LEVEL) ** 2).mean()
        with torch.no_grad():
            best_field, best_memberships = closed_form_targets(
                image, mask, field, memberships, self.sigma
            )
        errors = (field - best_field) ** 2
        field_loss = (masked_mean(errors, mask) if self.free_background else errors).mean()
        variation = (field.diff(dim=2) ** 2).mean() + (field.diff(dim=3) ** 2).mean()
        weight = self.tv * (field_loss / (variation + _TINY)).detach()
        centres = masked_mean(image, memberships**2).flatten(1)
        disorder = (centres[:, :, None] - centres[:, None]).relu().triu(1).sum((1, 2)).mean()
        clustering_loss = ((memberships - best_memberships) ** 2).mean() + self.ordering * disorder
        total = field_loss + weight * variation + anchor + clustering_loss
        if self.polished:
            total = total + self.polished * distance_from_polished(image, mask, log_field)
        return total

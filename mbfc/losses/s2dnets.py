"""S2DNets' self-supervised objective (Liang et al., 2025).

Images, masks and fields are ``(B, 1, H, W)``, and memberships ``(B, classes, H, W)``.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mbfc.losses.base import Batch, masked_mean
from mbfc.numerics.clustering import polish_within_mask
from mbfc.numerics.smoothing import gaussian_smooth

_TINY = 1e-8  # Keeps divisors from being 0.
_POLISH_STEPS = 6
_EDGE_WEIGHT = 0.05  # Of a pixel that holds two tissues, against 1 for a flat one.
_QUADRATIC_BELOW = 0.01  # Smaller errors count by their square, and larger ones by their size.
# When the field's factor is free, its mean is held gently where the network's sigmoid is steepest.
_ANCHOR_LEVEL = 0.5
_ANCHOR_WEIGHT = 0.01


def _sum_over_pixels(values: Tensor) -> Tensor:
    return values.sum((2, 3), keepdim=True)


def _sum_over_classes(values: Tensor) -> Tensor:
    return values.sum(1, keepdim=True)


def closed_form_targets(
    image: Tensor, mask: Tensor, field: Tensor, memberships: Tensor, sigma: float
) -> tuple[Tensor, Tensor]:
    """Return the field and the memberships that each minimise the local clustering energy.

    These are the updates of fuzzy c-means with fuzziness 2, in a Gaussian window of ``sigma``
    pixels. Outside the mask the field is 1.
    """

    def blur(values: Tensor) -> Tensor:
        return gaussian_smooth(values, [sigma, sigma], radius=round(2 * sigma))

    # This factor turns a blur of masked values into their local mean within the mask.
    normaliser = mask / (blur(mask) + _TINY)
    class_weights = memberships**2
    local_weights = normaliser * blur(mask * class_weights)
    local_signal = normaliser * blur(mask * image * class_weights)

    centres = _sum_over_pixels(field * local_signal)
    centres = centres / (_sum_over_pixels(field**2 * local_weights) + _TINY)
    background = class_weights[:, :1]  # The first class. Its centre ignores mask and field.
    centres[:, :1] = _sum_over_pixels(image * background) / (_sum_over_pixels(background) + _TINY)

    local_field = normaliser * blur(mask * field) + 1 - mask
    closeness = 1 / ((image - centres * local_field) ** 2 + _TINY)
    best_memberships = closeness / _sum_over_classes(closeness)

    best_field = _sum_over_classes(centres * local_signal)
    best_field = best_field / (_sum_over_classes(centres**2 * local_weights) + _TINY)
    return best_field + 1 - mask, best_memberships


def distance_from_polished(image: Tensor, mask: Tensor, log_field: Tensor) -> Tensor:
    """Return the mean distance, up to a factor, of slices' fields from their own polished fields.

    A local window moves the paper's target only a little from the present field, and takes up
    anatomy. A spline over the whole slice does neither.
    """
    targets = []
    flatness = []
    with torch.no_grad():
        for index in range(len(image)):
            slice_target, slice_flatness = polish_within_mask(
                image[index], log_field[index], mask[index] > 0, _POLISH_STEPS
            )
            targets.append(slice_target)
            flatness.append(slice_flatness)
    weights = mask * (_EDGE_WEIGHT + torch.stack(flatness))
    errors = log_field - torch.stack(targets)
    errors = errors - masked_mean(errors, weights)
    return masked_mean((errors**2 + _QUADRATIC_BELOW**2).sqrt(), weights).mean()


def _disorder(image: Tensor, memberships: Tensor) -> Tensor:
    """Return by how much classes are brighter than later ones, summed over all pairs."""
    centres = masked_mean(image, memberships**2).flatten(1)
    excess = (centres[:, :, None] - centres[:, None]).relu()  # (B, class, other class)
    return excess.triu(diagonal=1).sum((1, 2)).mean()


@dataclass(frozen=True, kw_only=True)
class S2DNetsLoss:
    """Each network's squared distance from its closed-form target, plus total variation.

    The weight of the total variation adapts at each step, to ``tv`` times the ratio of the field's
    loss to it. The batch needs an ``image`` and a ``mask``, and no clean image.

    Args:
        sigma: Width of the local window, in pixels.
        tv: 1 is the paper's weight, and 0 its ablation.
        ordering: Weight of the term that keeps the classes' centres in rising order.
        free_background: Score the field only in the mask, and only up to a factor. The paper
            pulls it to 1 outside, which includes any tissue too dark for the mask.
        polished: Weight of a second target for the field: itself, after a few clustering steps
            with a spline. The paper has none.

    Returns:
        Called with a :class:`mbfc.networks.S2DNets` and a batch, the loss as a scalar tensor.

    Example:
        >>> import torch
        >>> from mbfc.losses import S2DNetsLoss
        >>> from mbfc.networks import S2DNets
        >>> image = torch.rand(1, 1, 32, 32)
        >>> loss = S2DNetsLoss()(S2DNets(width=2), {"image": image, "mask": image > 0.2})
        >>> loss.backward()
    """

    sigma: float = 4.0
    tv: float = 1.0
    ordering: float = 1.0
    free_background: bool = False
    polished: float = 0.0

    def __call__(self, network: Any, batch: Batch) -> Tensor:
        image = batch["image"]
        mask = batch["mask"].float()
        log_field = network(image)
        memberships = network.memberships(image)

        field = log_field.exp()
        anchor = field.new_zeros(())
        if self.free_background:
            level = masked_mean(field, mask).clamp(min=1e-3)
            field = field / level
            anchor = _ANCHOR_WEIGHT * ((level - _ANCHOR_LEVEL) ** 2).mean()
        with torch.no_grad():
            best_field, best_memberships = closed_form_targets(
                image, mask, field, memberships, self.sigma
            )

        field_errors = (field - best_field) ** 2
        if self.free_background:
            field_errors = masked_mean(field_errors, mask)
        field_loss = field_errors.mean()
        variation = (field.diff(dim=2) ** 2).mean() + (field.diff(dim=3) ** 2).mean()
        variation_weight = self.tv * (field_loss / (variation + _TINY)).detach()

        disorder = _disorder(image, memberships)
        clustering_loss = ((memberships - best_memberships) ** 2).mean() + self.ordering * disorder

        total = field_loss + variation_weight * variation + anchor + clustering_loss
        if self.polished:
            total = total + self.polished * distance_from_polished(image, mask, log_field)
        return total

"""Objectives for when the field is known. They count only the mask."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from torch.nn.functional import avg_pool3d

from mbfc.losses.base import Batch, masked_mean
from mbfc.numerics.similarity import ssim_map

_TINY = 1e-8  # Keeps the slope of a square root finite.


def _centred(log_field: Tensor, mask: Tensor) -> Tensor:
    """A field is known only up to a factor, so fields are compared at a geometric mean of 1."""
    return log_field - masked_mean(log_field, mask)


def _over_scans(errors: Tensor, root: bool) -> Tensor:
    return ((errors.clamp(min=0) + _TINY).sqrt() if root else errors).mean()


@dataclass(frozen=True)
class FieldError:
    """Standard deviation of the log field's error in the mask. For validation."""

    def __call__(self, network: nn.Module, batch: Batch) -> Tensor:
        error = _centred(network(batch["image"]) - batch["field"].log(), batch["mask"])
        return masked_mean(error**2, batch["mask"]).sqrt().mean()


@dataclass(frozen=True, kw_only=True)
class DeepN4Loss:
    """Squared error of the field plus that of the corrected image (Kanakaraj et al., 2024).

    Args:
        coarse: Compare on the grid of a strided :class:`mbfc.networks.DeepN4Net`, which is faster.
        root: Take each scan's square root, so that small errors still teach beside large ones.
    """

    coarse: bool = False
    root: bool = False

    def __call__(self, network: Any, batch: Batch) -> Tensor:
        maps = batch["image"], batch["mask"], batch["field"]
        log_field = network.coarse(maps[0]) if self.coarse else network(maps[0])
        step = maps[0].shape[-1] // log_field.shape[-1]
        image, mask, field = (avg_pool3d(m, step) if step > 1 else m for m in maps)
        predicted, target = _centred(log_field, mask).exp(), _centred(field.log(), mask).exp()
        errors = (predicted - target) ** 2 + (image / predicted - image / target) ** 2
        return _over_scans(masked_mean(errors, mask), self.root)


@dataclass(frozen=True, kw_only=True)
class BiasNetLoss:
    """``MSE + ssim_weight * (1 - SSIM)`` between the predicted and the true field (Xu et al.).

    Args:
        ssim_weight: Weight of the SSIM term.
        free_factor: Ignore a common factor. Patches that are blended later must agree on it.
        root: As for :class:`DeepN4Loss`.
    """

    ssim_weight: float = 0.01
    free_factor: bool = True
    root: bool = False

    def __call__(self, network: nn.Module, batch: Batch) -> Tensor:
        mask, predicted, target = batch["mask"], network(batch["image"]), batch["field"].log()
        if self.free_factor:
            predicted, target = _centred(predicted, mask), _centred(target, mask)
        predicted, target = predicted.exp(), target.exp()
        unlike = 1 - ssim_map(predicted, target, 1.0, mask.ndim - 2)
        means = masked_mean((predicted - target) ** 2 + self.ssim_weight * unlike, mask)
        return _over_scans(means, self.root)

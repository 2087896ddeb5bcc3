"""Objectives for when the field is known.

A batch has an ``image``, its true ``field`` and a ``mask``. Only the voxels in the mask count.
"""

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


def _mean_over_scans(errors: Tensor, *, root: bool) -> Tensor:
    if root:
        errors = (errors.clamp(min=0) + _TINY).sqrt()
    return errors.mean()


@dataclass(frozen=True)
class FieldError:
    """The standard deviation of the log field's error in the mask, for validation.

    Returns:
        Called with a network and a batch, the mean over its scans, as a scalar tensor.

    Example:
        A field that is wrong only by a factor has no error.

        >>> import torch
        >>> from mbfc.losses import FieldError
        >>> field = 1 + torch.rand(1, 1, 8, 8)
        >>> batch = {"image": 5 * field, "field": field, "mask": torch.ones_like(field)}
        >>> bool(FieldError()(torch.log, batch) < 1e-6)
        True
    """

    def __call__(self, network: nn.Module, batch: Batch) -> Tensor:
        mask = batch["mask"]
        error = _centred(network(batch["image"]) - batch["field"].log(), mask)
        return masked_mean(error**2, mask).sqrt().mean()


@dataclass(frozen=True, kw_only=True)
class DeepN4Loss:
    """Squared error of the field plus that of the corrected image (Kanakaraj et al., 2024).

    Args:
        coarse: Compare on the grid of a strided :class:`mbfc.networks.DeepN4Net`, which is faster.
        root: Take each scan's square root, so that small errors still teach beside large ones.

    Returns:
        Called with a network and a batch of volumes, the loss as a scalar tensor.

    Example:
        >>> import torch
        >>> from mbfc.losses import DeepN4Loss
        >>> field = 1 + torch.rand(1, 1, 4, 4, 4)
        >>> batch = {"image": field, "field": field, "mask": torch.ones_like(field)}
        >>> DeepN4Loss()(torch.log, batch)  # On an even object, the logarithm is a perfect network.
        tensor(0.)
    """

    coarse: bool = False
    root: bool = False

    def __call__(self, network: Any, batch: Batch) -> Tensor:
        image, mask, field = batch["image"], batch["mask"], batch["field"]
        log_field = network.coarse(image) if self.coarse else network(image)
        stride = image.shape[-1] // log_field.shape[-1]
        if stride > 1:
            image = avg_pool3d(image, stride)
            mask = avg_pool3d(mask, stride)
            field = avg_pool3d(field, stride)
        predicted = _centred(log_field, mask).exp()
        target = _centred(field.log(), mask).exp()
        field_errors = (predicted - target) ** 2
        image_errors = (image / predicted - image / target) ** 2
        return _mean_over_scans(masked_mean(field_errors + image_errors, mask), root=self.root)


@dataclass(frozen=True, kw_only=True)
class BiasNetLoss:
    """``MSE + ssim_weight * (1 - SSIM)`` between the predicted and the true field (Xu et al.).

    Args:
        ssim_weight: Weight of the SSIM term.
        free_factor: Ignore a common factor. Patches that are blended later must agree on it.
        root: As for :class:`DeepN4Loss`.

    Returns:
        Called with a network and a batch of slices or volumes, the loss as a scalar tensor.

    Example:
        >>> import torch
        >>> from mbfc.losses import BiasNetLoss
        >>> ones = torch.ones(1, 1, 16, 16)
        >>> batch = {"image": ones, "field": 1.5 * ones, "mask": ones}
        >>> BiasNetLoss(ssim_weight=0, free_factor=False)(torch.zeros_like, batch)
        tensor(0.2500)
    """

    ssim_weight: float = 0.01
    free_factor: bool = True
    root: bool = False

    def __call__(self, network: nn.Module, batch: Batch) -> Tensor:
        mask = batch["mask"]
        log_predicted = network(batch["image"])
        log_target = batch["field"].log()
        if self.free_factor:
            log_predicted = _centred(log_predicted, mask)
            log_target = _centred(log_target, mask)
        predicted = log_predicted.exp()
        target = log_target.exp()
        spatial_dims = mask.ndim - 2
        dissimilarity = 1 - ssim_map(predicted, target, 1.0, spatial_dims)
        errors = (predicted - target) ** 2 + self.ssim_weight * dissimilarity
        return _mean_over_scans(masked_mean(errors, mask), root=self.root)

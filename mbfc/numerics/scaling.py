"""Intensity scaling for networks. It never subtracts, since then the field is no factor."""

from torch import Tensor

from mbfc.numerics.masks import quantile_of_positives


def divide_by_mean(image: Tensor) -> Tensor:
    """Scale to a mean of 1."""
    return image / image.mean().clamp(min=1e-30)


def divide_by_percentile(image: Tensor, percentile: float, clip: bool = False) -> Tensor:
    """Scale so that a percentile of the positive voxels becomes 1, and perhaps clip to [0, 1]."""
    if (image > 0).any():
        image = image / quantile_of_positives(image, percentile / 100)
    return image.clamp(0, 1) if clip else image

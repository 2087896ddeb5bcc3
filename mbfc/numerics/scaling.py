"""Intensity scaling for networks. It never subtracts, which would break the product model."""

from torch import Tensor

from mbfc.numerics.masks import quantile


def divide_by_mean(image: Tensor) -> Tensor:
    """Scale to a mean of 1."""
    return image / image.mean().clamp(min=1e-30)


def divide_by_percentile(image: Tensor, percentile: float, clip: bool = False) -> Tensor:
    """Scale so that a percentile of the positive voxels becomes 1, and perhaps clip there."""
    positive = image[image > 0]
    scaled = image / quantile(positive, percentile / 100) if len(positive) else image
    return scaled.clamp(0, 1) if clip else scaled

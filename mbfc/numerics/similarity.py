"""Structural similarity (Wang et al., 2004), for losses and for evaluation."""

import torch
from torch import Tensor

from mbfc.numerics.smoothing import gaussian_smooth

_SIGMA, _RADIUS = 1.5, 5  # The usual Gaussian window, 11 voxels wide.


def ssim_map(first: Tensor, second: Tensor, data_range: float, spatial_dims: int) -> Tensor:
    """Return the SSIM at every voxel of two images, over their last ``spatial_dims`` axes.

    MONAI's map is smaller than the image, so it cannot be averaged inside a mask.
    """
    moments = torch.stack([first, second, first * first + second * second, first * second])
    mean_1, mean_2, mean_of_squares, mean_of_product = gaussian_smooth(
        moments, [_SIGMA] * spatial_dims, radius=_RADIUS
    )
    c1, c2 = (0.01 * data_range) ** 2, (0.03 * data_range) ** 2  # They keep the ratios finite.
    luminance = (2 * mean_1 * mean_2 + c1) / (mean_1 * mean_1 + mean_2 * mean_2 + c1)
    covariance = mean_of_product - mean_1 * mean_2
    summed_variances = mean_of_squares - mean_1 * mean_1 - mean_2 * mean_2
    return luminance * (2 * covariance + c2) / (summed_variances + c2)

"""Structural similarity, for losses and for evaluation."""

import torch
from torch import Tensor

from mbfc.numerics.smoothing import gaussian_smooth


def ssim_map(first: Tensor, second: Tensor, data_range: float, spatial_dims: int) -> Tensor:
    """Return the SSIM at every voxel, with a Gaussian window of 11 and a sigma of 1.5.

    MONAI's map is smaller than the image, so it cannot be averaged inside a mask.
    """
    moments = torch.stack([first, second, first * first + second * second, first * second])
    a, b, squares, product = gaussian_smooth(moments, [1.5] * spatial_dims, radius=5)
    c1, c2 = (0.01 * data_range) ** 2, (0.03 * data_range) ** 2
    luminance = (2 * a * b + c1) / (a * a + b * b + c1)
    return luminance * (2 * (product - a * b) + c2) / (squares - a * a - b * b + c2)

"""Random variation within tissues, which the fit must learn to tell from a field."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor

from mbfc.numerics.separable import contract
from mbfc.numerics.smoothing import gaussian_smooth

_TISSUE_GROUPS = 3  # So many groups of tissues vary independently within one volume.
# For each scale of texture: its width as a share of the volume's side, how much of it all tissues
# have in common, and its strength. None of the widest is common, since that would be a field.
_SCALES = ((0.012, 0.5, 1.0), (0.035, 0.5, 1.0), (0.08, 0.3, 1.0), (0.22, 0.0, 0.6))


def smooth_noise(
    shape: Sequence[int], rng: RandomState, sigmas: Sequence[float], count: int = 1
) -> Tensor:
    """Draw ``(count, *shape)`` Gaussian noise of unit variance, blurred over so many voxels."""
    blurs = []
    for length, sigma in zip(shape, sigmas, strict=True):
        sigma = max(sigma, 0.6)
        centres = torch.arange(-2 * sigma, length + 3 * sigma, 1.4 * sigma)
        blur = (-0.5 * ((torch.arange(length)[:, None] - centres) / sigma) ** 2).exp()
        blurs.append(blur / blur.norm(dim=1, keepdim=True))
    generator = torch.Generator().manual_seed(int(rng.randint(2**31)))
    white = torch.randn(count, *(blur.shape[1] for blur in blurs), generator=generator)
    return contract(white, blurs)


def add_texture(
    image: Tensor, labels: Tensor, spacing: Sequence[float], rng: RandomState, amount: float
) -> Tensor:
    """Give each tissue texture and slow gradients. Unlike a field, these stop at its borders."""
    side = float(np.median(np.multiply(image.shape, spacing)))
    group_of_label = torch.from_numpy(rng.randint(_TISSUE_GROUPS, size=int(labels.max()) + 1))
    groups = group_of_label[labels.long()]

    log_change = torch.zeros_like(image)
    for width, common_share, strength in _SCALES:
        sigmas = [width * side * rng.lognormal(0, 0.3) / size for size in spacing]
        noise = smooth_noise(image.shape, rng, sigmas, _TISSUE_GROUPS + 1)
        gains = torch.from_numpy(rng.uniform(0.3, 1.2, (_TISSUE_GROUPS, 1, 1, 1))).float()
        per_group = noise[1:] * gains + common_share * noise[0]
        log_change += rng.uniform(0.3, 1) * strength * per_group.gather(0, groups[None])[0]

    if rng.rand() < 0.4:  # Many tissues change with depth.
        depth = gaussian_smooth((labels > 0).float(), [0.07 * side / size for size in spacing])
        slopes = torch.from_numpy(rng.normal(0, 2, _TISSUE_GROUPS)).float()
        log_change += slopes[groups] * (1 - depth)
    return image * (amount * log_change).exp()

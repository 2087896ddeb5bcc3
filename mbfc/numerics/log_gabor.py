"""BiasNet's bank of isotropic log-Gabor filters (Xu et al., 2022).

Each filter passes a band of frequencies ``f`` around ``1 / wavelength``, and no constant:
``gain(f) = exp(-log(f * wavelength)² / (2 log(0.55)²))``.
"""

from collections.abc import Sequence
from functools import lru_cache
from math import log

import numpy as np
import torch
from torch import Tensor

from mbfc.numerics.separable import contract

WAVELENGTHS = (12.0, 36.0, 108.0)
_BANDWIDTH = 0.55  # Gives a band of two octaves.


def with_log_gabor(
    image: Tensor,
    wavelengths: Sequence[float] = WAVELENGTHS,
    spacing: Sequence[float] | None = None,
) -> Tensor:
    """Append to an image its response to each filter.

    Args:
        image: ``(C, I, J)`` or ``(C, I, J, K)``. It is mirrored at its edges.
        wavelengths: In voxels of the finest axis.
        spacing: The voxel size along each spatial axis. By default they are equal.

    Returns:
        ``C * (1 + len(wavelengths))`` channels: the image's, then those of each response.
    """
    if not wavelengths:
        return image
    image = image.float()
    shape = image.shape[1:]
    # A mirrored image is a sum of cosines. So the cosine transform gives what an FFT would, without
    # the mirror images, which make a slice four times as large.
    cosines = [_cosine_transform(length) for length in shape]
    log_frequency = _radial_frequency(shape, spacing or [1.0] * len(shape)).log().to(image)

    maps = [image]
    with torch.autocast(image.device.type, enabled=False):  # The sums overflow half precision.
        spectrum = contract(image, cosines)
        for wavelength in wavelengths:
            gain = (-((log_frequency + log(wavelength)) ** 2) / (2 * log(_BANDWIDTH) ** 2)).exp()
            maps.append(contract(spectrum * gain, [matrix.T for matrix in cosines]))
    return torch.cat(maps)


@lru_cache(maxsize=8)
def _cosine_transform(length: int) -> np.ndarray:
    """Return the orthonormal matrix of the DCT-II. Its row k has k half-cycles along the line."""
    half_cycles = np.arange(length)[:, None]
    positions = (np.arange(length) + 0.5) / length
    cosines = np.cos(np.pi * half_cycles * positions)
    return cosines / np.linalg.norm(cosines, axis=1, keepdims=True)


def _radial_frequency(shape: Sequence[int], spacing: Sequence[float]) -> Tensor:
    """Return the frequency of each cosine, in cycles per voxel of the finest axis."""
    per_axis = []
    for length, size in zip(shape, spacing, strict=True):
        side = length * size / min(spacing)
        per_axis.append(torch.arange(length) / (2 * side))
    return torch.stack(torch.meshgrid(per_axis, indexing="ij")).square().sum(0).sqrt()

"""BiasNet's bank of isotropic log-Gabor filters (Xu et al., 2022).

Each filter passes a band of frequencies ``f`` around ``1 / wavelength``, and no constant:
``gain(f) = exp(-log(f * wavelength)² / (2 log(0.55)²))``.
"""

from collections.abc import Sequence
from math import log

import torch
from torch import Tensor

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
    shape, spatial_axes = image.shape[1:], list(range(1, image.ndim))
    mirrored = image.float()
    for axis in spatial_axes:
        mirrored = torch.cat([mirrored, mirrored.flip(axis)], axis)
    spectrum = torch.fft.rfftn(mirrored, dim=spatial_axes)
    frequency = _radial_frequency(mirrored.shape[1:], spacing or [1.0] * len(shape))
    log_frequency = frequency.log().to(image.device)
    unmirrored = tuple(slice(length) for length in image.shape)

    maps = [image.float()]
    for wavelength in wavelengths:
        gain = (-((log_frequency + log(wavelength)) ** 2) / (2 * log(_BANDWIDTH) ** 2)).exp()
        response = torch.fft.irfftn(spectrum * gain, dim=spatial_axes)
        maps.append(response[unmirrored].clone())  # The copy lets go of the mirrored parts.
    return torch.cat(maps)


def _radial_frequency(shape: Sequence[int], spacing: Sequence[float]) -> Tensor:
    """Return the frequency of each term of ``rfftn``, in cycles per voxel of the finest axis."""
    steps = [size / min(spacing) for size in spacing]
    per_axis = [torch.fft.fftfreq(shape[axis], steps[axis]) for axis in range(len(shape) - 1)]
    per_axis.append(torch.fft.rfftfreq(shape[-1], steps[-1]))
    return torch.stack(torch.meshgrid(per_axis, indexing="ij")).square().sum(0).sqrt()

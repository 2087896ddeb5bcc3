"""BiasNet's bank of isotropic log-Gabor filters."""

from collections.abc import Sequence
from math import log

import torch
from torch import Tensor

WAVELENGTHS = (12.0, 36.0, 108.0)
_TWO_OCTAVES = 0.55


def with_log_gabor(
    image: Tensor,
    wavelengths: Sequence[float] = WAVELENGTHS,
    spacing: Sequence[float] | None = None,
) -> Tensor:
    """Append to a ``(C, ...)`` image its response to each filter, giving ``C * (1 + n)`` channels.

    Wavelengths are in voxels of the finest axis. The image is mirrored at its edges.
    """
    if not wavelengths:
        return image
    shape, axes = image.shape[1:], list(range(1, image.ndim))
    spacing = spacing or [1.0] * len(shape)
    mirrored = image.float()
    for axis in axes:
        mirrored = torch.cat([mirrored, mirrored.flip(axis)], axis)
    steps = [s / min(spacing) for s in spacing]
    frequencies = [torch.fft.fftfreq(2 * n, s) for n, s in zip(shape[:-1], steps, strict=False)]
    frequencies.append(torch.fft.rfftfreq(2 * shape[-1], steps[-1]))
    radius = torch.stack(torch.meshgrid(frequencies, indexing="ij")).square().sum(0).sqrt()
    log_radius = radius.log().to(image.device)
    spectrum = torch.fft.rfftn(mirrored, dim=axes)
    maps = [image.float()]
    for wavelength in wavelengths:
        gain = (-((log_radius + log(wavelength)) ** 2) / (2 * log(_TWO_OCTAVES) ** 2)).exp()
        response = torch.fft.irfftn(spectrum * gain, dim=axes)
        maps.append(response[(slice(None), *[slice(n) for n in shape])].clone())
    return torch.cat(maps)

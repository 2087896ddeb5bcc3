"""N4's histogram sharpening."""

from math import ceil, log, log2, pi, sqrt
from typing import Any

import numpy as np
import torch
from torch import Tensor


class Sharpener:
    """Find how far each log intensity lies from its expectation under a deconvolved histogram.

    Args:
        bins: Bins of the histogram.
        fwhm: Width of the blur that the field is assumed to add to the histogram.
        wiener_noise: Noise term of the Wiener filter.
        itk_accidents: Leave out of the histogram the voxels that ITK 5.4 leaves out. Parity needs
            this, but it lets the last bit of the input move the field by up to 3e-5.
    """

    def __init__(self, bins: int, fwhm: float, wiener_noise: float, itk_accidents: bool) -> None:
        self.bins, self.fwhm, self.wiener_noise = bins, fwhm, wiener_noise
        self.itk_accidents = itk_accidents
        self.length = 2 ** (ceil(log2(bins)) + 1)
        self.offset = (self.length - bins) // 2
        position = np.arange(self.length, dtype=np.float64)
        self.exponent = -4 * log(2) * np.minimum(position, self.length - position) ** 2
        self.moments = np.stack([np.ones_like(position), position - self.offset])

    def residual(self, values: Tensor) -> Tensor:
        """Return ``values - sharpen(values)`` for a vector in ITK's scan order."""
        low, high = (values.min(), values.max()) if values.requires_grad else values.aminmax()
        if not high > low:
            return values - low
        stray = None
        if self.itk_accidents and values[0] == low:
            low = _itk_minimum(values)
            stray = values < low
        last = self.bins - 1
        width = (high - low) / last
        position = (values - low).div_(width)
        inside = position if stray is None else position.masked_fill(stray, last + 0.5)
        index, fraction = inside.detach().long(), inside.frac()

        # Two bins share each voxel. Counting the voxels and summing their upper shares gives both.
        counts, upper = _bin_sums(index, fraction, self.bins)
        if self.itk_accidents and upper[last] > 0:  # Rounding put the brightest beyond the end.
            counts[last] += upper[last].detach() - (inside > last).sum()
        start, slope = self._lines(counts, upper, width).to(values)
        residual = start.index_select(0, index).addcmul_(slope.index_select(0, index), fraction)
        return residual if stray is None else residual + (position - inside) * width

    def _lines(self, counts: Tensor, upper: Tensor, width: Tensor) -> Tensor:
        """Return the residual at the start of each bin, and its slope across the bin.

        On arrays this short NumPy is several times faster, so torch serves only for gradients.
        """
        xp: Any = torch if upper.requires_grad else np
        given = (v.cpu().double() for v in (counts, upper, width))
        count, share, step = (v if xp is torch else v.numpy() for v in given)
        exponent, moments = xp.asarray(self.exponent), xp.asarray(self.moments)
        rfft, irfft = xp.fft.rfft, xp.fft.irfft
        first, end = self.offset, self.offset + self.bins
        histogram = xp.zeros_like(exponent)
        histogram[first:end] = count - share
        histogram[first + 1 : end] += share[:-1]
        scale = self.fwhm / step
        blur = rfft(xp.exp((exponent / scale**2).clip(-200))).real * (2 * sqrt(log(2) / pi) / scale)
        sharp = irfft(rfft(histogram) * (blur / (blur**2 + self.wiener_noise))).clip(0)
        mass, moment = irfft(rfft(moments * sharp) * blur)[:, first:end]
        expected = moment / xp.where(mass == 0, np.inf, mass)
        slope = xp.ones_like(expected)
        slope[:-1] -= expected[1:] - expected[:-1]
        return torch.as_tensor(step * xp.stack([moments[1, first:end] - expected, slope]))


def _bin_sums(index: Tensor, fraction: Tensor, bins: int) -> tuple[Tensor, Tensor]:
    """Return per bin the number of voxels and the sum of their fractions."""
    # Rows are summed side by side. Their number is fixed, so that threads cannot change the result.
    rows = 2 - len(index) % 2
    index, fraction = index.view(rows, -1), fraction.view(rows, -1)
    ones = fraction.new_ones(()).expand_as(fraction)
    counts, upper = (
        fraction.new_zeros(rows, bins).scatter_add_(1, index, v).sum(0) for v in (ones, fraction)
    )
    return counts, upper


def _itk_minimum(values: Tensor) -> Tensor:
    """ITK 5.4 never tries as the minimum a voxel that raises the running maximum."""
    others = values[1:][values[1:] <= values.cummax(0).values[:-1]]
    return others.min() if len(others) and others.min() < values.max() else values[0]

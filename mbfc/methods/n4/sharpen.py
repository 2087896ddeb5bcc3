"""N4's histogram sharpening."""

from math import ceil, log, log2, pi, sqrt

import numpy as np

from mbfc.backend.arrays import (
    Array,
    cast_like,
    detached,
    lookup,
    namespace,
    numpy_if_possible,
    sum_by_index,
    to_device_of,
    to_float64,
    to_numpy,
)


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

    def residual(self, values: Array) -> Array:
        """Return ``values - sharpen(values)`` for a vector in ITK's scan order."""
        xp, low, high = namespace(values), values.min(), values.max()
        if not high > low:
            return values - low
        stray = None
        if self.itk_accidents and values[0] == low:
            low = values[_itk_minimum(to_numpy(values))]
            stray = values < low
        last = self.bins - 1
        width = (high - low) / cast_like(np.array(last), high)
        position = (values - low) / width
        inside = position if stray is None else xp.where(stray, last + 0.5, position)
        whole = xp.floor(detached(inside))
        index, fraction = xp.astype(whole, xp.int64), inside - whole

        # Two bins share each voxel. Counting the voxels and summing their upper shares gives both.
        upper = to_float64(sum_by_index(index, fraction, self.bins))
        counts = cast_like(xp.bincount(index, minlength=self.bins), upper)
        if self.itk_accidents and upper[last] > 0:  # Rounding put the brightest beyond the end.
            counts[last] += detached(upper)[last] - int((inside > last).sum())
        start, slope = cast_like(self._lines(counts, upper, to_float64(width)), values)
        residual = lookup(slope, index) * fraction + lookup(start, index)
        return residual if stray is None else residual + (position - inside) * width

    def _lines(self, count: Array, share: Array, step: Array) -> Array:
        """Return the residual at the start of each bin, and its slope across the bin."""
        share = numpy_if_possible(share)  # On arrays this short, NumPy is several times faster.
        xp = namespace(share)
        count, step, exponent, moments = (
            to_device_of(v, share) for v in (count, step, self.exponent, self.moments)
        )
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
        return step * xp.stack([moments[1, first:end] - expected, slope])


def _itk_minimum(values: np.ndarray) -> int:
    """ITK 5.4 never tries as the minimum a voxel that raises the running maximum."""
    others = 1 + np.flatnonzero(values[1:] <= np.maximum.accumulate(values)[:-1])
    lowest = int(others[values[others].argmin()]) if len(others) else 0
    return lowest if values[lowest] < values.max() else 0

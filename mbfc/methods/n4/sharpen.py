"""N4's histogram sharpening.

N4 assumes that the field blurs the histogram of the log image with a Gaussian. It removes that
blur with a Wiener filter, and asks which true intensity each observed one most likely came from.
The gap between the two, the *residual*, is the voxel's evidence about the field.
"""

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

_LOWEST_EXPONENT = -200  # The Gaussian is as good as 0 there, and smaller numbers are slow.


class Sharpener:
    """Finds how far each log intensity lies from its expectation under the sharpened histogram.

    Args:
        bins: Bins of the histogram.
        fwhm: Width of the blur that the field is assumed to add to the histogram.
        wiener_noise: Noise term of the Wiener filter.
        itk_accidents: Leave out of the histogram the voxels that ITK 5.4 leaves out. Parity needs
            this, but it lets the last bit of the input move the field by up to 3e-5.
    """

    def __init__(self, *, bins: int, fwhm: float, wiener_noise: float, itk_accidents: bool) -> None:
        self.bins = bins
        self.fwhm = fwhm
        self.wiener_noise = wiener_noise
        self.itk_accidents = itk_accidents
        # The histogram lies in the middle of a longer array, since an FFT wraps around.
        padded_length = 2 ** (ceil(log2(bins)) + 1)
        self.first_bin = (padded_length - bins) // 2
        index = np.arange(padded_length, dtype=np.float64)
        wrapped_distance = np.minimum(index, padded_length - index)
        self.unit_exponent = -4 * log(2) * wrapped_distance**2  # Of a Gaussian one bin wide.
        # The powers 0 and 1 of each bin's number, which give the mass and the first moment.
        self.bin_powers = np.stack([np.ones_like(index), index - self.first_bin])

    def residual(self, values: Array) -> Array:
        """Return ``values - sharpen(values)``, for a vector of log intensities.

        With ``itk_accidents`` the order matters, and must be that in which ITK scans the image.
        """
        xp = namespace(values)
        low, high = values.min(), values.max()
        if not high > low:
            return values - low
        below_range = None
        if self.itk_accidents and values[0] == low:
            low = values[_itk_minimum(to_numpy(values))]
            below_range = values < low
        last_bin = self.bins - 1
        bin_width = (high - low) / cast_like(np.array(last_bin), high)
        true_position = (values - low) / bin_width
        position = true_position
        if below_range is not None:  # ITK treats these as it treats a voxel beyond the last bin.
            position = xp.where(below_range, last_bin + 0.5, true_position)
        floor = xp.floor(detached(position))
        bin_index = xp.astype(floor, xp.int64)
        fraction = position - floor

        # Each voxel gives `fraction` to the next bin, and the rest to its own.
        given_to_next = to_float64(sum_by_index(bin_index, fraction, self.bins))
        counts = cast_like(xp.bincount(bin_index, minlength=self.bins), given_to_next)
        if self.itk_accidents and given_to_next[last_bin] > 0:
            # Rounding has put the brightest voxels beyond the last bin, and ITK drops them whole.
            counts[last_bin] += detached(given_to_next)[last_bin] - int((position > last_bin).sum())

        table = self._residual_table(counts, given_to_next, to_float64(bin_width))
        at_bin_start, slope = cast_like(table, values)
        residual = lookup(slope, bin_index) * fraction + lookup(at_bin_start, bin_index)
        if below_range is not None:
            residual = residual + (true_position - position) * bin_width
        return residual

    def _residual_table(self, counts: Array, given_to_next: Array, bin_width: Array) -> Array:
        """Return ``(2, bins)``: the residual at the start of each bin, and its rise across it."""
        # On arrays this short, NumPy is several times as fast as torch.
        given_to_next = numpy_if_possible(given_to_next)
        xp = namespace(given_to_next)
        counts = to_device_of(counts, given_to_next)
        bin_width = to_device_of(bin_width, given_to_next)
        unit_exponent = to_device_of(self.unit_exponent, given_to_next)
        bin_powers = to_device_of(self.bin_powers, given_to_next)
        rfft, irfft = xp.fft.rfft, xp.fft.irfft

        start, stop = self.first_bin, self.first_bin + self.bins
        histogram = xp.zeros_like(unit_exponent)
        histogram[start:stop] = counts - given_to_next
        histogram[start + 1 : stop] += given_to_next[:-1]

        fwhm_in_bins = self.fwhm / bin_width
        gaussian = xp.exp((unit_exponent / fwhm_in_bins**2).clip(_LOWEST_EXPONENT))
        blur_spectrum = rfft(gaussian).real * (2 * sqrt(log(2) / pi) / fwhm_in_bins)
        wiener_filter = blur_spectrum / (blur_spectrum**2 + self.wiener_noise)
        sharpened = irfft(rfft(histogram) * wiener_filter).clip(0)

        # The expected true bin, given the observed one, is blur(bin * sharpened) / blur(sharpened).
        mass, moment = irfft(rfft(bin_powers * sharpened) * blur_spectrum)[:, start:stop]
        expected_bin = moment / xp.where(mass == 0, np.inf, mass)
        observed_bin = bin_powers[1, start:stop]
        rise = xp.ones_like(expected_bin)
        rise[:-1] -= expected_bin[1:] - expected_bin[:-1]
        return bin_width * xp.stack([observed_bin - expected_bin, rise])


def _itk_minimum(values: np.ndarray) -> int:
    """Return the index of what ITK 5.4 takes for the smallest value.

    It never tries a voxel that raises the running maximum, and the first voxel always does.
    """
    running_maximum = np.maximum.accumulate(values)
    candidates = 1 + np.flatnonzero(values[1:] <= running_maximum[:-1])
    if len(candidates) == 0:
        return 0
    lowest = int(candidates[values[candidates].argmin()])
    return lowest if values[lowest] < values.max() else 0

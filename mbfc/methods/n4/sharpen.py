"""N4's histogram sharpening."""

from math import ceil, log, log2, pi, sqrt

import torch
from torch import Tensor
from torch.fft import irfft, rfft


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
        position = torch.arange(self.length, dtype=torch.float64)
        self.exponent = -4 * log(2) * torch.minimum(position, self.length - position) ** 2
        self.moments = torch.stack([torch.ones_like(position), position - self.offset])

    def residual(self, values: Tensor) -> Tensor:
        """Return ``values - sharpen(values)`` for a vector in ITK's scan order."""
        low, high = values.min(), values.max()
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
        index = inside.detach().long()
        fraction = inside.frac()

        # Two bins share each voxel. Counting and summing the upper shares gives both.
        upper = fraction.new_zeros(self.bins).scatter_add_(0, index, fraction)
        histogram = torch.bincount(index, minlength=self.bins) - upper
        if self.itk_accidents and upper[last] > 0:  # Rounding put the brightest beyond the end.
            histogram[last] = (inside == last).sum()
        histogram[1:] += upper[:-1]

        expected = self._expectation(histogram, width).to(values)
        slope = expected.diff(append=expected[-1:])
        sharpened = expected.gather(0, index).addcmul_(slope.gather(0, index), fraction)
        return (position - sharpened).mul_(width)

    def _expectation(self, histogram: Tensor, width: Tensor) -> Tensor:
        """Map each bin to a position, in bins. On the CPU, since not every device has float64."""
        scale = self.fwhm / width.cpu().double()
        blur = rfft((self.exponent / scale**2).exp()).real * (2 * sqrt(log(2) / pi) / scale)
        pad = (self.offset, self.length - self.bins - self.offset)
        spectrum = rfft(torch.nn.functional.pad(histogram.cpu().double(), pad))
        sharp = irfft(spectrum * (blur / (blur**2 + self.wiener_noise))).clamp(min=0)
        blurred = irfft(rfft(self.moments * sharp) * blur)
        mass, moment = blurred[:, self.offset : self.offset + self.bins]
        return moment / mass.masked_fill(mass == 0, torch.inf)


def _itk_minimum(values: Tensor) -> Tensor:
    """ITK 5.4 never tries as the minimum a voxel that raises the running maximum."""
    others = values[1:][values[1:] <= values.cummax(0).values[:-1]]
    return others.min() if len(others) and others.min() < values.max() else values[0]

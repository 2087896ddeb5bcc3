"""From a method's log field, whose constant is free, to a bounded field of a definite scale."""

from dataclasses import dataclass
from math import exp

import numpy as np

from mbfc.backend.arrays import (
    Array,
    contiguous_copy,
    is_tensor,
    namespace,
    numpy_if_possible,
    slabs,
    to_device_of,
    to_float64,
    to_numpy,
)
from mbfc.backend.recording import is_recording
from mbfc.backend.threads import parallel_map
from mbfc.errors import require
from mbfc.methods.base import Volume
from mbfc.numerics.separable import Separable

_MARGIN = 0.2  # How far the log field may leave, outside the foreground, its range inside.
_WIDEST_RANGE = 40  # A log field that spans more comes from a fit that has diverged.
_NO_FIELD = "the method found no finite field. Check the scan, or try another method."


@dataclass(frozen=True)
class Scale:
    """How a log field becomes the field.

    Attributes:
        low: The lowest value that it may have.
        high: The highest.
        shift: The constant with which the corrected image keeps the foreground's mean.
        strength: The standard deviation of the log field in the foreground.
    """

    low: Array
    high: Array
    shift: Array
    strength: float

    def to_field(self, log_field: Array) -> Array:
        """Bound, shift and exponentiate any part of the log field. An array is overwritten."""
        if is_tensor(log_field):
            return (log_field.clamp(self.low, self.high) + self.shift).exp()
        np.clip(log_field, self.low, self.high, out=log_field)
        log_field += np.float32(self.shift)
        return np.exp(log_field, out=log_field)


@dataclass(frozen=True)
class _SlabStatistics:
    """The log field in the foreground of one slab, and the image's sum there."""

    low: float
    high: float
    count: int
    mean: float
    variance: float
    image_sum: Array
    corrected_sum: Array  # After dividing by the field whose log has a mean of 0 in this slab.


def measure_scale(log_field: Array | Separable, volume: Volume) -> Scale:
    """Measure a log field in the foreground, slab by slab, so that it need not be held whole."""
    if is_recording():
        return _scale_in_graph(log_field, volume)
    used_slabs = [rows for rows in slabs(volume.image) if volume.foreground[rows].any()]
    parts = parallel_map(lambda rows: _slab_statistics(log_field[rows], volume, rows), used_slabs)
    low, high = min(part.low for part in parts), max(part.high for part in parts)
    require(high - low < _WIDEST_RANGE, _NO_FIELD)

    counts = [part.count for part in parts]
    mean = float(np.average([part.mean for part in parts], weights=counts))
    variances = [part.variance + (mean - part.mean) ** 2 for part in parts]
    corrected_sum = sum(part.corrected_sum * exp(mean - part.mean) for part in parts)
    gain = corrected_sum / sum(part.image_sum for part in parts)
    return Scale(
        low=low - _MARGIN,
        high=high + _MARGIN,
        shift=namespace(gain).log(gain) - mean,
        strength=float(np.average(variances, weights=counts)) ** 0.5,
    )


def _scale_in_graph(log_field: Array, volume: Volume) -> Scale:
    """Find the same scale with tensors of fixed shapes alone, as a recorded graph needs."""
    inside = volume.foreground
    low, high = log_field.where(inside, np.inf).min(), log_field.where(inside, -np.inf).max()
    image = volume.image * inside
    corrected = image * (low - log_field.clamp(min=low)).exp()
    gain = to_float64(corrected).sum() / to_float64(image).sum()
    strength = float(log_field[inside].std())
    return Scale(low - _MARGIN, high + _MARGIN, gain.log().float() - low, strength)


def _slab_statistics(log_field: Array, volume: Volume, rows: slice) -> _SlabStatistics:
    foreground = to_device_of(volume.foreground[rows], log_field)
    inside = log_field[foreground]
    image = to_device_of(volume.image[rows], log_field)[foreground]
    values = to_numpy(inside)
    low, high = float(values.min()), float(values.max())
    require(high - low < _WIDEST_RANGE, _NO_FIELD)
    mean = float(values.mean())  # The constant may be large enough to overflow an exponential.
    return _SlabStatistics(
        low=low,
        high=high,
        count=len(values),
        mean=mean,
        variance=float(values.var()),
        image_sum=to_float64(image.sum()),
        corrected_sum=to_float64((image * namespace(inside).exp(mean - inside)).sum()),
    )


def finish_field(log_field: Array, volume: Volume) -> tuple[Array, float]:
    """Return the bounded field that keeps the foreground's mean, and its strength."""
    values = numpy_if_possible(log_field)
    scale = measure_scale(values, volume.numpy_if_possible())
    return to_device_of(scale.to_field(contiguous_copy(values)), log_field), scale.strength

"""Noticing steps in brightness between slices, which a smooth field cannot remove."""

from functools import partial

import numpy as np

from mbfc.backend.arrays import Array, to_numpy
from mbfc.backend.threads import parallel_map
from mbfc.methods.base import Volume
from mbfc.numerics.grids import rounded_count
from mbfc.numerics.separable import Separable

_LINES_ACROSS = 32  # The test samples about so many lines along each side of a slice.
_FEWEST_SLICES, _FEWEST_LINES = 6, 60
_SMALLEST_STEP = 0.06  # In log intensity.
_AGREEING_LINES = 0.8  # Anatomy that changes between slices makes some lines rise and others fall.


def warn_of_slice_steps(volume: Volume, log_field: Array | Separable) -> None:
    """Add a warning if whole slices of the corrected image still step in brightness."""
    if min(volume.image.shape) == 1:
        return
    largest = max(parallel_map(partial(_largest_step, volume, log_field), range(3)))
    if largest > _SMALLEST_STEP:
        drop = 1 - np.exp(-largest)  # From the brighter slice to the darker one.
        volume.warnings.append(
            f"the brightness steps by up to {100 * drop:.0f} % from one slice to the next, "
            "which a smooth field cannot remove and may make worse. Try -O slice_gains=true."
        )


def _largest_step(volume: Volume, log_field: Array | Separable, axis: int) -> float:
    """Return the largest step along an axis that stands out from its neighbours on most lines."""
    shape = volume.image.shape
    if shape[axis] < _FEWEST_SLICES:
        return 0.0
    strides = [1 if a == axis else rounded_count(shape[a] / _LINES_ACROSS) for a in range(3)]
    # Starting at the middle of a stride treats both ends of an axis nearly alike.
    sampled = tuple(slice(stride // 2, None, stride) for stride in strides)

    def lines_of(values: Array) -> np.ndarray:
        return np.moveaxis(to_numpy(values), axis, 0).reshape(shape[axis], -1)

    inside = lines_of(volume.foreground[sampled])
    corrected = np.log(lines_of(volume.image[sampled]) + 1e-6) - lines_of(_at(log_field, sampled))
    # Four slices in a row show a step between the middle two, less the slope on either side.
    steps = np.diff(corrected, axis=0)
    sharp_steps = steps[1:-1] - (steps[:-2] + steps[2:]) / 2
    usable = inside[:-3] & inside[1:-2] & inside[2:-1] & inside[3:]
    counts = usable.sum(1)
    has_enough_lines = counts >= max(_FEWEST_LINES, 0.5 * counts.max())
    rising = (usable & (sharp_steps > 0)).sum(1)
    lines_agree = np.maximum(rising, counts - rising) > _AGREEING_LINES * counts

    largest = 0.0
    for row in np.flatnonzero(has_enough_lines & lines_agree):
        sharp_step = np.median(sharp_steps[row, usable[row]])
        step = np.median(steps[row + 1, usable[row]])
        largest = max(largest, min(abs(float(sharp_step)), abs(float(step))))
    return largest


def _at(log_field: Array | Separable, sampled: tuple[slice, ...]) -> Array:
    if not isinstance(log_field, Separable):
        return log_field[sampled]
    matrices = [matrix[rows] for matrix, rows in zip(log_field.matrices, sampled, strict=True)]
    return Separable(to_numpy(log_field.core), matrices).dense()

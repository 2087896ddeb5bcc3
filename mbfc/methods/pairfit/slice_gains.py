"""Multi-slice scans whose brightness steps from slice to slice: their axis, and a first guess."""

import numpy as np

from mbfc.backend.arrays import Array, to_numpy
from mbfc.methods.base import Volume
from mbfc.numerics.grids import Grid, rounded_count
from mbfc.numerics.smoothing import gaussian_smooth

_CELLS_ACROSS = 64  # Each slice is first averaged into cells, so many along its longer side.
_THICK = 1.5  # Voxels that are this much deeper than they are wide show the slices' axis.
_TOLERANCES = (0.2, 0.1, 0.06, 0.04, 0.03)  # Ever narrower, to close in on the commonest step.
_TREND_SIGMA = 2.0  # A blur over so many slices separates the smooth field from the steps.


def find_slice_axis(volume: Volume) -> int | None:
    """Return the axis of thick voxels, or else the one along which brightness jumps most."""
    if min(volume.image.shape) == 1:
        return None
    _, middle, deepest = sorted(volume.spacing)
    if deepest >= _THICK * middle:
        return volume.spacing.index(deepest)
    jumps = []
    for axis in range(3):
        steps, support = _steps_between_slices(volume, axis)
        if len(steps) > 2:
            steps = steps - gaussian_smooth(steps, [_TREND_SIGMA])
        jumps.append(support @ abs(steps) / (support.sum() + 1e-12))
    return int(np.argmax(jumps))


def first_slice_gains(volume: Volume, axis: int) -> np.ndarray:
    """Return the log gain of each slice, found from its neighbours alone, less their trend."""
    steps, support = _steps_between_slices(volume, axis)
    # A step that few cells agree on, as at the object's end, is shrunk towards 0.
    trusted_steps = steps * support / (support + 0.02 * support.max() + 1e-12)
    gains = np.append(0.0, np.cumsum(trusted_steps))
    return gains - gaussian_smooth(gains, [_TREND_SIGMA])


def _steps_between_slices(volume: Volume, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the commonest log ratio of each slice to the last, and the weight that agrees."""
    total, filled = _slices_as_cells(volume, axis)
    ratios = np.diff(np.log((total + 1e-9) / (filled + 1e-9)), axis=0)
    both_filled = (filled[1:] * filled[:-1]) ** 2
    weights = both_filled
    for tolerance in _TOLERANCES:
        steps = (weights * ratios).sum(1) / (weights.sum(1) + 1e-9)
        weights = both_filled / (1 + ((ratios - steps[:, None]) / tolerance) ** 2) ** 2
    return steps, weights.sum(1)


def _slices_as_cells(volume: Volume, axis: int) -> np.ndarray:
    """Return ``(2, slices, cells)`` means: of the image within the foreground, and of its share."""
    shape = volume.image.shape
    sides = {other: shape[other] * volume.spacing[other] for other in range(3) if other != axis}
    size = list(shape)
    for other, side in sides.items():
        wanted = rounded_count(_CELLS_ACROSS * side / max(sides.values()))
        size[other] = min(shape[other], max(2, wanted))

    def maps_of_slab(rows: slice) -> list[Array]:
        return [volume.image[rows] * volume.foreground[rows], volume.foreground[rows]]

    means = Grid.stretched(shape, size).sample_slabs(volume.image, maps_of_slab)
    return np.moveaxis(to_numpy(means), axis + 1, 1).reshape(2, shape[axis], -1)

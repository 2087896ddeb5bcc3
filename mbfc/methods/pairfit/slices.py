"""Multi-slice scans whose brightness steps from slice to slice: their axis, and a first guess."""

import numpy as np

from mbfc.backend.arrays import to_numpy
from mbfc.methods.base import Volume
from mbfc.numerics.grids import Grid, rounded_count
from mbfc.numerics.smoothing import gaussian_smooth

_ACROSS = 64  # Cells across a slice.
_THICK = 1.5  # Voxels this much deeper than they are wide show the slices' normal.
_TOLERANCES = (0.2, 0.1, 0.06, 0.04, 0.03)
_TREND = 2.0  # A blur over so many slices separates the steps from the smooth field.


def slice_normal(volume: Volume) -> int | None:
    """Return the axis of thick voxels, or else the one along which brightness jumps most."""
    if min(volume.image.shape) == 1:
        return None
    _, middle, deepest = sorted(volume.spacing)
    if deepest >= _THICK * middle:
        return volume.spacing.index(deepest)
    jumps = []
    for axis in range(3):
        steps, support = _steps(volume, axis)
        sharp = steps - gaussian_smooth(steps, [_TREND]) * (len(steps) > 2)
        jumps.append(support @ abs(sharp) / (support.sum() + 1e-12))
    return int(np.argmax(jumps))


def first_gains(volume: Volume, axis: int) -> np.ndarray:
    """Return the log gain of each slice from its neighbours alone, less their trend."""
    steps, support = _steps(volume, axis)
    gains = np.append(0.0, np.cumsum(steps * support / (support + 0.02 * support.max() + 1e-12)))
    return gains - gaussian_smooth(gains, [_TREND])


def _steps(volume: Volume, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the commonest log ratio of each slice to the last, and the weight that agrees."""
    image, inside, shape = volume.image, volume.foreground, volume.image.shape
    sides = [
        n * s * (a != axis) for a, (n, s) in enumerate(zip(shape, volume.spacing, strict=True))
    ]
    size = [
        min(n, max(2, rounded_count(_ACROSS * side / max(sides)))) if side else n
        for n, side in zip(shape, sides, strict=True)
    ]
    sums = Grid.stretched(shape, size).sample_slabs(
        image, lambda rows: [image[rows] * inside[rows], inside[rows]]
    )
    total, filled = np.moveaxis(to_numpy(sums), axis + 1, 1).reshape(2, shape[axis], -1)
    differences = np.diff(np.log((total + 1e-9) / (filled + 1e-9)), axis=0)
    kept = offered = (filled[1:] * filled[:-1]) ** 2
    for tolerance in _TOLERANCES:
        steps = (kept * differences).sum(1) / (kept.sum(1) + 1e-9)
        kept = offered / (1 + ((differences - steps[:, None]) / tolerance) ** 2) ** 2
    return steps, kept.sum(1)

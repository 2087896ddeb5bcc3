"""Continuing a log field beyond the mask in which it was fitted. N4 and PairFit share this.

Outside a mask there is tissue, and a spline says nothing useful there: it swings in the corners of
its box, and draws streaks along the axes beyond it. So the field is replaced by one that goes on as
a coil's would. It keeps its overall slope until it nears its range inside the mask, and otherwise
takes the value at the nearest part of the mask, more blurred with distance.

All of that is computed on a coarse grid of cells. Inside the mask, no voxel changes.
"""

import numpy as np

from mbfc.backend.arrays import (
    Array,
    cast_like,
    namespace,
    slabs,
    to_device_of,
    to_float64,
    to_numpy,
)
from mbfc.numerics.grids import Grid, rounded_count
from mbfc.numerics.separable import Separable
from mbfc.numerics.smoothing import gaussian_smooth

_CELLS_ACROSS = 64  # Along the longest side of the field of view.
_HANDOVER_CELLS = 6.0  # Over this distance, the fitted field gives way to the continued one.
_OVERSHOOT = 0.17  # How far the log field may leave its range inside the mask.
_SIGMAS = 0.7 * 1.6 ** np.arange(9)  # In cells. The last reaches across the whole grid.
# A part of the mask counts with its distance to the power of -8, so the nearest part decides. A
# normalised Gaussian's peak already falls with the third power of its sigma.
_POWER_OF_SIGMA = -5


def continue_beyond_mask(log_field: Separable, mask: Array, spacing: tuple[float, ...]) -> Array:
    """Return the log field at every voxel: as it is in ``mask``, and continued from there."""
    values = log_field.dense()
    mask = to_device_of(mask, values)
    voxels_per_cell = Grid.cube(mask.shape, spacing, _CELLS_ACROSS).step
    size = [min(mask.shape[a], rounded_count(mask.shape[a] / voxels_per_cell[a])) for a in range(3)]
    grid = Grid.stretched(mask.shape, size)
    cell_sides = np.divide(grid.step, voxels_per_cell)  # Thick slices make cells deeper than 1.

    sums = grid.sample_slabs(values, lambda rows: [values[rows] * mask[rows], mask[rows]])
    total, filled = to_float64(sums[0]), to_numpy(to_float64(sums[1]))
    filled = np.where(filled > 1e-6, filled, 0)
    share = _share_of_continuation(filled > 0, cell_sides)
    if not share.any():
        return values
    continued = _continued(total / cast_like(filled + 1e-12, total), filled, cell_sides)

    to_voxels = [grid.interpolation(axis) for axis in range(3)]
    share_at_voxels = Separable(cast_like(share, values), to_voxels)
    continued_at_voxels = Separable(cast_like(continued, values), to_voxels)
    for rows in slabs(values):
        share_outside = share_at_voxels[rows] * ~mask[rows]
        values[rows] += share_outside * (continued_at_voxels[rows] - values[rows])
    return values


def _continued(means: Array, filled: np.ndarray, cell_sides: np.ndarray) -> Array:
    """Continue the means of the cells that hold some of the mask, over all cells."""
    xp = namespace(means)
    slope = _linear_trend(means, filled, cell_sides)
    weights = cast_like(filled, means)
    residual_and_weight = xp.stack([(means - slope) * weights, weights])
    blurred: Array = 0
    for sigma in _SIGMAS:
        sigmas = sigma / cell_sides
        radius = int(6 * sigmas.max()) + 1  # A kernel that ended sooner would leave a visible edge.
        blur = gaussian_smooth(residual_and_weight, sigmas.tolist(), radius)
        blurred = blurred + float(sigma**_POWER_OF_SIGMA) * blur
    continued = slope + blurred[0] / blurred[1]

    in_mask = means[to_device_of(filled > 0, means)]
    within_range = xp.clip(continued, in_mask.min(), in_mask.max())
    return within_range + _OVERSHOOT * xp.tanh((continued - within_range) / _OVERSHOOT)


def _linear_trend(means: Array, filled: np.ndarray, cell_sides: np.ndarray) -> Array:
    """Fit a plane to the means, by least squares, and return its slope's part at every cell."""
    weights = filled.ravel() / filled.sum()
    positions = np.indices(filled.shape).reshape(3, -1) * cell_sides[:, None]
    positions -= (positions @ weights)[:, None]
    # Across a mask that is only a cell or two thick, the added 1 keeps the slope near 0.
    covariance = (positions * weights) @ positions.T + np.eye(3)
    to_slopes = np.linalg.solve(covariance, positions * weights)
    slopes = cast_like(to_slopes, means) @ means.reshape(-1)
    return (slopes @ cast_like(positions, means)).reshape(filled.shape)


def _share_of_continuation(occupied: np.ndarray, cell_sides: np.ndarray) -> np.ndarray:
    """Rise smoothly from 0 to 1 with the distance from the cells that hold some of the mask."""
    squared_distance = np.where(occupied, 0.0, np.inf)
    for axis, count in enumerate(occupied.shape):
        apart = abs(np.arange(count)[:, None] - np.arange(count))
        lines = np.moveaxis(squared_distance, axis, -1)
        nearest = [(lines + (row * cell_sides[axis]) ** 2).min(-1) for row in apart]
        squared_distance = np.stack(nearest, axis)
    progress = (np.sqrt(squared_distance) / _HANDOVER_CELLS).clip(max=1)
    return progress**2 * (3 - 2 * progress)

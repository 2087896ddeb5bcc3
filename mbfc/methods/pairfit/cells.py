"""The object as a grid of cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, floor, prod

import numpy as np

from mbfc.backend.arrays import Array, detached, namespace, to_numpy
from mbfc.methods.base import Volume
from mbfc.numerics.grids import Grid, rounded_count
from mbfc.numerics.masks import bounding_box, quantile
from mbfc.numerics.separable import marginals

_CELLS = 200_000  # About 3 mm on a head.
_MOST_ACROSS = 96  # Along the object's middle side,
_MOST_ALONG = 192  # and along its longest.
_LEAST = 12  # Along any side that has as many voxels.
_SURVEY = 40  # Cells across the field of view, when the object is first sought.
_LONG, _THIN = 2.0, 2.5  # Ratios to the middle side from which an axis gets a profile.
_FAINTEST = 0.02  # Of the foreground's mean. Ghosts are about this bright.
_DIM = 3.0  # Outside the foreground, a voxel brighter than this is a fault.


@dataclass(frozen=True)
class Cells:
    """The image, averaged over a grid that just holds the object.

    Attributes:
        grid: The grid.
        extents: The object's sides, in units of its middle side. An axis of one cell has 0.
        profiled: The axes that are long or thin enough to have a profile of their own.
        stepped: The axis whose cells are single slices with gains of their own, if any.
        log_image: Log of the mean in each cell.
        filled: The share of each cell that is foreground.
        signal: How far each cell counts as part of the object, from 0 to 1.
        trust: The caller's mean weight there.
    """

    grid: Grid
    extents: tuple[float, ...]
    profiled: tuple[int, ...]
    stepped: int | None
    log_image: Array
    filled: Array
    signal: Array
    trust: Array

    def sigmas(self, cells: float) -> list[float]:
        """Return the widths of a blur over so many cells, or fewer where cells are deep."""
        sizes = [e / n for e, n in zip(self.extents, self.grid.size, strict=True)]
        usual = 1 / max(n for e, n in zip(self.extents, self.grid.size, strict=True) if e == 1)
        return [cells * usual / max(size, usual) for size in sizes]


def mean_over(values: Array, weights: Array) -> Array:
    """Average the last three axes."""
    return (values * weights).reshape(*values.shape[:-3], -1).sum(-1) / weights.sum()


def coarse_and_fine(volume: Volume, stepped: int | None = None) -> tuple[Cells, Cells]:
    """Divide the object into cells, at two resolutions. No length in mm enters."""
    box, noise = _survey(volume)
    counts = [high - low + 1 for low, high in box]
    sides = [n * s * (n > 1) for n, s in zip(counts, volume.spacing, strict=True)]
    middle = sorted(sides)[1] or max(sides)
    extents = tuple(side / middle for side in sides) if middle else (1.0, 0.0, 0.0)
    stepped = None if stepped is None or counts[stepped] == 1 else stepped
    profiled = tuple(
        axis
        for axis, (e, n) in enumerate(zip(extents, counts, strict=True))
        if n > 3 and not 1.001 / _THIN < e < _LONG / 1.001
    )

    def size_for(across: int) -> list[int]:
        wanted = (min(max(rounded_count(across * e), _LEAST), _MOST_ALONG) for e in extents)
        sizes = [min(n, w) for n, w in zip(counts, wanted, strict=True)]
        return [counts[axis] if axis == stepped else n for axis, n in enumerate(sizes)]

    def grid_of(size: Sequence[int]) -> Grid:
        steps = tuple(n / m for n, m in zip(counts, size, strict=True))
        return Grid(tuple(volume.image.shape), tuple(size), steps, tuple(sum(b) / 2 for b in box))

    def cells_of(size: Sequence[int], sums: Array) -> Cells:
        mean, trust = ((sums[index] + 1e-9) / (sums[1] + 1e-9) for index in (0, -1))
        _, used, filled, *_ = detached(sums)
        signal, xp = _signal(detached(mean), used, filled, noise), namespace(sums)
        trust = xp.ones_like(signal) if volume.weights is None else detached(trust)
        return Cells(grid_of(size), extents, profiled, stepped, xp.log(mean), filled, signal, trust)

    fine = next(s for s in map(size_for, range(_MOST_ACROSS, 0, -1)) if prod(s) <= _CELLS)
    coarse = [
        n if a in (*profiled, stepped) or n < _LEAST else ceil(n / 2) for a, n in enumerate(fine)
    ]
    sums = _averages(grid_of(fine), volume)
    return cells_of(coarse, Grid.stretched(fine, coarse).sample(sums)), cells_of(fine, sums)


def _averages(grid: Grid, volume: Volume) -> Array:
    """Average the usable voxels' values, their share, the foreground's, and any weights."""

    def maps(rows: slice) -> list[Array]:
        image, foreground = volume.image[rows], volume.foreground[rows]
        if volume.weights is not None:
            return [image * foreground, foreground, foreground, volume.weights[rows]]
        # The automatic mask can lose tissue far from the coil.
        usable = (image > 0) & (image < _DIM) | foreground
        return [image * usable, usable, foreground]

    return grid.sample_slabs(volume.image, maps)


def _survey(volume: Volume) -> tuple[list[tuple[int, int]], float]:
    """Return the first and last index of the object along each axis, and the level of noise."""
    shape = volume.image.shape
    cell = Grid.cube(shape, volume.spacing, _SURVEY).step
    size = [min(n, max(rounded_count(n / s), _LEAST)) for n, s in zip(shape, cell, strict=True)]
    grid = Grid.stretched(shape, size)
    total, used, filled, *_ = to_numpy(_averages(grid, volume))
    mean = total / used.clip(min=1e-9)
    noise = max(float(quantile(mean[used >= 0.499 * used.max()], 0.05)), _FAINTEST)
    beyond = (_signal(mean, used, filled, 1.5 * noise) - 3 * filled).clip(min=0)
    own = marginals(to_numpy(volume.foreground))
    extra = (m @ grid.averaging(a) * prod(grid.step) for a, m in enumerate(marginals(beyond)))
    box = [
        (floor(low + 0.5), ceil(high - 0.5))
        for low, high in bounding_box(list(map(np.add, own, extra)))
    ]
    return [(low, max(low, high)) for low, high in box], noise


def _signal(mean: Array, used: Array, filled: Array, noise: float) -> Array:
    """The foreground, and whatever else is two or three times as bright as the darkest cells."""
    return namespace(mean).maximum(filled, used * (mean / noise - 1.8).clip(0, 1))

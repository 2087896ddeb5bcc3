"""The object as a grid of cells, and what the network is told about each cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, floor, prod

from mbfc.backend.arrays import Array, detached, namespace, to_numpy
from mbfc.methods.base import Volume
from mbfc.methods.pairfit.cells import weighted_mean
from mbfc.methods.pairfit.learnt.features import roughness_and_slope
from mbfc.numerics.grids import Grid, rounded_count
from mbfc.numerics.masks import bounding_box
from mbfc.numerics.separable import marginals
from mbfc.numerics.smoothing import gaussian_smooth

_CELLS = 230_000  # About 3 mm on a head.
_MOST_ACROSS = 112


@dataclass(frozen=True)
class Cells:
    """The foreground, averaged over a grid that just holds it.

    Attributes:
        grid: The grid.
        sizes: A cell's sides, in units of the object's longest side.
        log_image: Log of the foreground's mean in each cell.
        filled: The share of each cell that is foreground.
        trust: The caller's mean weight over that share.
    """

    grid: Grid
    sizes: tuple[float, ...]
    log_image: Array
    filled: Array
    trust: Array

    @property
    def thinness(self) -> float:
        """0 for a whole object, rising to 1 for a single slice."""
        depth = min(n * s * (n > 1) for n, s in zip(self.grid.size, self.sizes, strict=True))
        return max(0.0, 1 - 2 * depth)


def coarse_and_fine(volume: Volume) -> tuple[Cells, Cells]:
    """Divide the object into cells, at two resolutions. No length in mm enters."""
    inside, xp = volume.foreground, namespace(volume.image)
    box = [
        (floor(low + 0.5), ceil(high - 0.5))
        for low, high in bounding_box(marginals(to_numpy(inside)))
    ]
    counts = [max(high - low + 1, 1) for low, high in box]
    extents = [n * s for n, s in zip(counts, volume.spacing, strict=True)]
    longest = max((e for e, n in zip(extents, counts, strict=True) if n > 1), default=1.0)

    def size_for(across: float) -> tuple[int, ...]:
        wanted = (rounded_count(across * e / longest) for e in extents)
        return tuple(min(n, max(w, 2)) for n, w in zip(counts, wanted, strict=True))

    def grid_of(size: Sequence[int]) -> Grid:
        steps = tuple(n / m for n, m in zip(counts, size, strict=True))
        return Grid(tuple(inside.shape), tuple(size), steps, tuple(sum(b) / 2 for b in box))

    def cells_of(grid: Grid, sums: Array) -> Cells:
        sizes = tuple(e / longest / n for e, n in zip(extents, grid.size, strict=True))
        means = (sums[[0, 2]] + 1e-9) / (sums[1] + 1e-9)
        return Cells(grid, sizes, xp.log(means[0]), detached(sums[1]), detached(means[1]))

    across = next(a for a in range(_MOST_ACROSS, 0, -1) if prod(size_for(a)) <= _CELLS)
    fine, coarse = grid_of(size_for(across)), grid_of(size_for(across / 2))
    trust = inside if volume.weights is None else volume.weights
    sums = fine.sample_slabs(
        volume.image, lambda rows: [volume.image[rows] * inside[rows], inside[rows], trust[rows]]
    )
    halved = Grid.stretched(fine.size, coarse.size).sample(sums)
    return cells_of(coarse, halved), cells_of(fine, sums)


def cell_features(cells: Cells, corrected: Array) -> Array:
    """Describe each cell of a log image by 16 numbers that no flip or swap of axes changes."""
    filled, xp = cells.filled, namespace(corrected)
    weight = filled**2 + 1e-6
    cell = min(
        s
        for s, n in zip(cells.sizes, filled.shape, strict=True)
        if n > 1 or prod(filled.shape) == 1
    )

    def nearby(sigma: float, weights: Array, *maps: Array) -> list[Array]:
        stack = xp.stack([weights, *(weights * values for values in maps)])
        total, *sums = gaussian_smooth(stack, [sigma * cell / s for s in cells.sizes])
        return [total, *(values / total for values in sums)]

    level = (corrected - weighted_mean(corrected, weight)).clip(-3, 3)
    rough, slope = roughness_and_slope(level, filled)
    edge = 0.5 * xp.log(rough + 2e-5) + 2.5
    solid, near, edge_near = nearby(1, weight, level, edge)
    _, around, square, edge_around = nearby(2.5, weight, level, level**2, edge)
    _, plateau = nearby(2.5, weight / (rough + 1e-4), level)
    depth, wide = nearby(7, weight, level)
    features = [
        2 * level,
        edge,
        0.5 * xp.log(slope + 2e-5) + 2.8,
        xp.asinh(30 * (level - near)) / 1.5,
        xp.asinh(20 * (level - around)) / 1.5,
        xp.asinh(20 * (level - plateau)) / 1.5,
        xp.asinh(10 * (level - wide)) / 1.5,
        0.5 * xp.log((square - around**2).clip(min=0) + 1e-4) + 1.7,
        edge_near,
        1.5 * edge_around,
        2 * (edge - edge_near),
        3 * (filled - 1),
        4 * (solid - 0.9),
        5 * (depth - 0.7),
        xp.full_like(edge, 2 * float(weighted_mean(edge, weight))),
        xp.full_like(edge, cells.thinness),
    ]
    return xp.stack(features)

"""The object as a grid of cells, and what the network is told about each cell."""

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

_MOST_CELLS = 230_000  # In the fine grid. That is about 3 mm on a head.
_MOST_CELLS_ALONG_A_SIDE = 112


@dataclass(frozen=True)
class Cells:
    """The foreground, averaged over a grid that just holds it.

    Attributes:
        grid: The grid.
        sizes: A cell's sides, in units of the object's longest side.
        log_image: Log of the foreground's mean in each cell.
        filled: The share of each cell that is foreground.
        user_weights: The mean of the caller's weights over that share.
    """

    grid: Grid
    sizes: tuple[float, ...]
    log_image: Array
    filled: Array
    user_weights: Array

    @property
    def thinness(self) -> float:
        """0 for a whole object, rising to 1 for a single slice."""
        if 1 in self.grid.size:
            return 1.0
        depth = min(count * size for count, size in zip(self.grid.size, self.sizes, strict=True))
        return max(0.0, 1 - 2 * depth)


class _Box:
    """The box of voxels around the foreground, and grids of cells that fill it."""

    def __init__(self, volume: Volume) -> None:
        self.native_shape = tuple(volume.foreground.shape)
        self.voxels = []  # Per axis, as are the next two.
        self.centre = []
        self.lengths = []
        limits = bounding_box(marginals(to_numpy(volume.foreground)))
        for (low, high), spacing in zip(limits, volume.spacing, strict=True):
            first, last = floor(low + 0.5), ceil(high - 0.5)
            count = max(last - first + 1, 1)
            self.voxels.append(count)
            self.centre.append((first + last) / 2)
            self.lengths.append(count * spacing)
        # A single slice's thickness says nothing of the object.
        true_lengths = [self.lengths[axis] for axis in range(3) if self.voxels[axis] > 1]
        self.longest = max(true_lengths, default=1.0)

    def grid(self, cells_along_longest: float) -> Grid:
        """Return a grid of nearly cubic cells, none of which is smaller than a voxel."""
        shape = []
        steps = []
        for length, voxels in zip(self.lengths, self.voxels, strict=True):
            wanted = rounded_count(cells_along_longest * length / self.longest)
            count = min(voxels, max(wanted, 2))
            shape.append(count)
            steps.append(voxels / count)
        return Grid(self.native_shape, tuple(shape), tuple(steps), tuple(self.centre))

    def cells(self, grid: Grid, means: Array) -> Cells:
        """Make cells from a grid's means of the masked image, the foreground and the weights."""
        sizes = tuple(self.lengths[axis] / self.longest / grid.size[axis] for axis in range(3))
        filled = means[1]
        within_foreground = (means[[0, 2]] + 1e-9) / (filled + 1e-9)
        log_image = namespace(means).log(within_foreground[0])
        return Cells(grid, sizes, log_image, detached(filled), detached(within_foreground[1]))


def coarse_and_fine(volume: Volume) -> tuple[Cells, Cells]:
    """Divide the object into cells, at two resolutions. No length in mm enters."""
    box = _Box(volume)
    cells_along_longest = _MOST_CELLS_ALONG_A_SIDE
    while prod(box.grid(cells_along_longest).size) > _MOST_CELLS:
        cells_along_longest -= 1
    fine = box.grid(cells_along_longest)
    coarse = box.grid(cells_along_longest / 2)

    foreground = volume.foreground
    weights = foreground if volume.weights is None else volume.weights

    def maps_in(rows: slice) -> list[Array]:
        return [volume.image[rows] * foreground[rows], foreground[rows], weights[rows]]

    fine_means = fine.sample_slabs(volume.image, maps_in)
    coarse_means = Grid.stretched(fine.size, coarse.size).sample(fine_means)
    return box.cells(coarse, coarse_means), box.cells(fine, fine_means)


def _local_means(cells: Cells, maps: list[Array], *, weights: Array, sigma: float) -> list[Array]:
    """Return the blurred weights, and then each map's weighted mean around every cell.

    ``sigma`` is the blur's width, counted in the shortest side of a cell.
    """
    true_sizes = [cells.sizes[axis] for axis in range(3) if cells.grid.size[axis] > 1]
    shortest = min(true_sizes or cells.sizes)
    weighted_maps = [weights * values for values in maps]
    stack = namespace(weights).stack([weights, *weighted_maps])
    blurred = gaussian_smooth(stack, [sigma * shortest / size for size in cells.sizes])
    local_weight = blurred[0]
    return [local_weight] + [total / local_weight for total in blurred[1:]]


def cell_features(cells: Cells, corrected: Array) -> Array:
    """Describe each cell of a log image by 16 numbers that no flip or swap of axes changes.

    The factors and offsets bring each feature to about a mean of 0 and a spread of 1.
    """
    xp = namespace(corrected)
    weights = cells.filled**2 + 1e-6
    level = (corrected - weighted_mean(corrected, weights)).clip(-3, 3)
    roughness, slope = roughness_and_slope(level, cells.filled)
    edge = 0.5 * xp.log(roughness + 2e-5) + 2.5

    near_fill, near_level, near_edge = _local_means(cells, [level, edge], weights=weights, sigma=1)
    _, mid_level, mid_square, mid_edge = _local_means(
        cells, [level, level**2, edge], weights=weights, sigma=2.5
    )
    flat_weights = weights / (roughness + 1e-4)
    _, flat_level = _local_means(cells, [level], weights=flat_weights, sigma=2.5)
    far_fill, far_level = _local_means(cells, [level], weights=weights, sigma=7)
    mid_variance = (mid_square - mid_level**2).clip(min=0)

    features = [
        # The cell itself.
        2 * level,
        edge,
        0.5 * xp.log(slope + 2e-5) + 2.8,
        # Its contrast with its surroundings, from near to far.
        xp.asinh(30 * (level - near_level)) / 1.5,
        xp.asinh(20 * (level - mid_level)) / 1.5,
        xp.asinh(20 * (level - flat_level)) / 1.5,
        xp.asinh(10 * (level - far_level)) / 1.5,
        # The texture around it.
        0.5 * xp.log(mid_variance + 1e-4) + 1.7,
        near_edge,
        1.5 * mid_edge,
        2 * (edge - near_edge),
        # How deep in the object it lies.
        3 * (cells.filled - 1),
        4 * (near_fill - 0.9),
        5 * (far_fill - 0.7),
        # The whole object.
        xp.full_like(edge, 2 * float(weighted_mean(edge, weights))),
        xp.full_like(edge, cells.thinness),
    ]
    return xp.stack(features)

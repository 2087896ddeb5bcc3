"""The object as a grid of cells, each of which holds the mean of its voxels."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, prod

from mbfc.backend.arrays import Array, detached, namespace
from mbfc.methods.base import Volume
from mbfc.methods.pairfit.outline import FEWEST_CELLS, Outline, cell_averages, signal_share
from mbfc.numerics.grids import Grid, rounded_count

# The networks were trained on grids of these sizes.
_MOST_CELLS = 200_000  # That makes them about 3 mm wide on a head.
_MOST_ACROSS = 64  # Along the middle side. Finer cells would follow the voxels of most slabs.
_MOST_ALONG = 192  # Along the longest side.


@dataclass(frozen=True)
class Cells:
    """The image, averaged over a grid that just holds the object. Maps have the grid's shape.

    Attributes:
        grid: Where the cells lie in the volume.
        extents: The object's sides, in units of its middle side. A side of one voxel has 0.
        profiled_axes: The axes that are long or thin enough to get a profile.
        slice_axis: With ``slice_gains``, the axis whose cells are single slices.
        log_image: y, the log of each cell's mean.
        filled: The share of each cell that is foreground.
        signal: How far each cell counts as part of the object, from 0 to 1.
        confidence: The mean of the caller's weights in each cell, or 1.
    """

    grid: Grid
    extents: tuple[float, ...]
    profiled_axes: tuple[int, ...]
    slice_axis: int | None
    log_image: Array
    filled: Array
    signal: Array
    confidence: Array

    def blur_sigmas(self, sigma: float) -> list[float]:
        """Return, per axis, a blur of ``sigma`` cells, or of fewer where cells are deeper."""
        sides = list(zip(self.extents, self.grid.size, strict=True))
        usual_depth = 1 / max(count for extent, count in sides if extent == 1)
        return [sigma * usual_depth / max(extent / count, usual_depth) for extent, count in sides]


def weighted_mean(values: Array, weights: Array) -> Array:
    """Average over the last three axes, which are those of ``weights``."""
    return (values * weights).reshape(*values.shape[:-3], -1).sum(-1) / weights.sum()


def coarse_and_fine_cells(
    volume: Volume,
    outline: Outline,
    *,
    slice_axis: int | None = None,
    most_across: int = _MOST_ACROSS,
) -> tuple[Cells, Cells]:
    """Divide the object into cells, at two resolutions. Both keep each slice of ``slice_axis``."""
    if slice_axis is not None and outline.counts[slice_axis] == 1:
        slice_axis = None
    fine_size = _fine_size(outline, slice_axis, most_across)
    coarse_size = []
    for axis, count in enumerate(fine_size):
        keeps_all = axis in outline.profiled_axes or axis == slice_axis or count < FEWEST_CELLS
        coarse_size.append(count if keeps_all else ceil(count / 2))

    def cells_from(averages: Array, grid: Grid) -> Cells:
        xp = namespace(averages)
        total = averages[0]
        usable, filled, *weights = detached(averages[1:])  # Weights come last, if there are any.
        mean = (total + 1e-9) / (usable + 1e-9)
        confidence = (weights[0] + 1e-9) / (usable + 1e-9) if weights else xp.ones_like(usable)
        return Cells(
            grid=grid,
            extents=outline.extents,
            profiled_axes=outline.profiled_axes,
            slice_axis=slice_axis,
            log_image=xp.log(mean),
            filled=filled,
            signal=signal_share(detached(mean), usable, filled, outline.noise),
            confidence=confidence,
        )

    fine_grid = _grid_over(outline, volume, fine_size)
    fine_averages = cell_averages(fine_grid, volume)
    coarse_averages = Grid.stretched(fine_size, coarse_size).sample(fine_averages)
    coarse_cells = cells_from(coarse_averages, _grid_over(outline, volume, coarse_size))
    return coarse_cells, cells_from(fine_averages, fine_grid)


def _fine_size(outline: Outline, slice_axis: int | None, most_across: int) -> list[int]:
    """Return the finest grid within the limits. No cell is smaller than a voxel."""
    for across in range(most_across, 0, -1):
        size = []
        for axis, (voxels, extent) in enumerate(zip(outline.counts, outline.extents, strict=True)):
            wanted = min(max(rounded_count(across * extent), FEWEST_CELLS), _MOST_ALONG)
            size.append(voxels if axis == slice_axis else min(voxels, wanted))
        if prod(size) <= _MOST_CELLS:
            break
    return size


def _grid_over(outline: Outline, volume: Volume, size: Sequence[int]) -> Grid:
    steps = tuple(voxels / cells for voxels, cells in zip(outline.counts, size, strict=True))
    return Grid(tuple(volume.image.shape), tuple(size), steps, outline.centre)

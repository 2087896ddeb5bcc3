"""Where the object lies in a volume, and what shape it has. No length in mm enters."""

from dataclasses import dataclass
from math import ceil, floor, prod

import numpy as np

from mbfc.backend.arrays import Array, namespace, to_numpy
from mbfc.methods.base import Volume
from mbfc.numerics.grids import Grid, rounded_count
from mbfc.numerics.masks import bounding_box, quantile
from mbfc.numerics.separable import marginals

FEWEST_CELLS = 12  # Along any side that has as many voxels.
_SURVEY_CELLS = 40  # Across the field of view, when the object is first sought.
# An axis this many times as long as the middle one, or as short, gets a profile. The last digit
# keeps rounding from deciding for an object of exactly these proportions.
_LONG, _THIN = 2.0 / 1.001, 2.5 / 1.001
_FEWEST_PROFILED = 4  # Voxels along such an axis.
# Two levels, in units of the foreground's mean.
_LOWEST_NOISE = 0.02  # Ghosts are about this bright, so nothing fainter counts as tissue.
_BRIGHTEST_OUTSIDE = 3.0  # Outside the foreground, a brighter voxel is a fault.


@dataclass(frozen=True)
class Outline:
    """The box that holds the object.

    Attributes:
        counts: Its sides, in voxels.
        centre: The index of its middle, per axis.
        extents: Its sides, in units of its middle side. A side of one voxel has 0.
        profiled_axes: The axes that are long or thin enough to get a profile.
        noise: The brightness of the darkest cells.
    """

    counts: tuple[int, ...]
    centre: tuple[float, ...]
    extents: tuple[float, ...]
    profiled_axes: tuple[int, ...]
    noise: float


def find_outline(volume: Volume) -> Outline:
    """Find the box around the foreground, and around any dim tissue that the foreground misses."""
    box, noise = _box_and_noise(volume)
    counts = tuple(last - first + 1 for first, last in box)
    extents = _extents(counts, volume.spacing)
    return Outline(
        counts=counts,
        centre=tuple((first + last) / 2 for first, last in box),
        extents=extents,
        profiled_axes=_long_or_thin_axes(counts, extents),
        noise=noise,
    )


def _sides(counts: tuple[int, ...], spacing: tuple[float, ...]) -> list[float]:
    """Return a box's sides. A single slice's thickness says nothing of the object, so it is 0."""
    return [count * size if count > 1 else 0.0 for count, size in zip(counts, spacing, strict=True)]


def _extents(counts: tuple[int, ...], spacing: tuple[float, ...]) -> tuple[float, ...]:
    sides = _sides(counts, spacing)
    middle_side = sorted(sides)[1] or max(sides)  # A single row of voxels has only one side.
    if middle_side == 0:
        return (1.0, 0.0, 0.0)
    return tuple(side / middle_side for side in sides)


def _long_or_thin_axes(counts: tuple[int, ...], extents: tuple[float, ...]) -> tuple[int, ...]:
    return tuple(
        axis
        for axis, extent in enumerate(extents)
        if counts[axis] >= _FEWEST_PROFILED and not 1 / _THIN < extent < _LONG
    )


def cell_averages(grid: Grid, volume: Volume) -> Array:
    """Average several maps of a volume over the cells of a grid.

    Returns:
        ``(3, *grid.size)``: the image with 0 at unusable voxels, the share of usable voxels, and
        the share of foreground. If the caller gave a mask or weights, their mean is a fourth map.
    """

    def maps_of_slab(rows: slice) -> list[Array]:
        image, foreground = volume.image[rows], volume.foreground[rows]
        if volume.weights is not None:
            return [image * foreground, foreground, foreground, volume.weights[rows]]
        # The automatic foreground can lose tissue far from the coil, so other voxels count too.
        usable = foreground | ((image > 0) & (image < _BRIGHTEST_OUTSIDE))
        return [image * usable, usable, foreground]

    return grid.sample_slabs(volume.image, maps_of_slab)


def signal_share(mean: Array, usable: Array, filled: Array, noise: float) -> Array:
    """Say how far each cell belongs to the object, from 0 to 1.

    The foreground does. So does any other cell, as its mean goes from 1.8 to 2.8 times the noise.
    """
    return namespace(mean).maximum(filled, usable * (mean / noise - 1.8).clip(0, 1))


def _box_and_noise(volume: Volume) -> tuple[list[tuple[int, int]], float]:
    """Return the object's first and last index along each axis, and the level of the noise."""
    shape = volume.image.shape
    voxels_per_cell = Grid.cube(shape, volume.spacing, _SURVEY_CELLS).step
    size = [
        min(length, max(rounded_count(length / step), FEWEST_CELLS))
        for length, step in zip(shape, voxels_per_cell, strict=True)
    ]
    grid = Grid.stretched(shape, size)
    total, usable, filled = to_numpy(cell_averages(grid, volume))[:3]
    mean = total / usable.clip(min=1e-9)
    half_usable = usable >= 0.499 * usable.max()
    noise = max(float(quantile(mean[half_usable], 0.05)), _LOWEST_NOISE)

    # Dim tissue widens the box only if it is well above the noise, and not the foreground's rim.
    dim_tissue = (signal_share(mean, usable, filled, 1.5 * noise) - 3 * filled).clip(min=0)
    foreground_per_slice = marginals(to_numpy(volume.foreground))
    voxels_per_slice = []
    for axis, dim_cells in enumerate(marginals(dim_tissue)):
        dim_voxels = dim_cells @ grid.averaging(axis) * prod(grid.step)
        voxels_per_slice.append(np.add(foreground_per_slice[axis], dim_voxels))

    box = []
    for low, high in bounding_box(voxels_per_slice):
        first, last = floor(low + 0.5), ceil(high - 0.5)
        box.append((first, max(first, last)))
    return box, noise

"""Where the object lies in a volume, and what shape it has. No length in mm enters."""

from dataclasses import dataclass, replace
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
_LARGE_MASK = 0.5  # A mask that is this wide, as a share of the scan, gets the usual spans.
_LEAST_SPAN_SHARE = 0.25
_NOISE_RANK = 0.05  # The darkest twentieth of the cells shows the noise.
_NOISE_MARGIN = 1.5  # For tissue that widens the box, which a ghost must not do.
_RIM_WEIGHT = 3  # A cell that is a third foreground is its rim, and no dim tissue.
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
        span_share: The share of the usual spans that the object's lattice gets.
    """

    counts: tuple[int, ...]
    centre: tuple[float, ...]
    extents: tuple[float, ...]
    profiled_axes: tuple[int, ...]
    noise: float
    span_share: float = 1.0

    def as_part_of(self, volume: Volume) -> "Outline":
        """Adapt the outline of a mask to the scan in which it lies.

        The field belongs to the scan, however small or long the mask. So a small mask gets fewer
        spans, which would otherwise follow its anatomy. And an axis keeps its profile only if the
        scan is long or thin there too: a spine has no seams, unless its scan was stitched.
        """
        shape = tuple(volume.image.shape)
        axes_of_scan = _long_or_thin_axes(shape, _extents(shape, volume.spacing))
        mask_side = sorted(_sides(self.counts, volume.spacing))[1]
        scan_side = sorted(_sides(shape, volume.spacing))[1]
        share = mask_side / (_LARGE_MASK * scan_side)
        return replace(
            self,
            profiled_axes=tuple(axis for axis in self.profiled_axes if axis in axes_of_scan),
            span_share=min(max(share, _LEAST_SPAN_SHARE), 1.0),
        )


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
        if volume.unit != 1:
            image = image / volume.unit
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
    half_usable = usable >= 0.499 * usable.max()  # Rounding must not decide at exactly a half.
    noise = max(float(quantile(mean[half_usable], _NOISE_RANK)), _LOWEST_NOISE)

    # Dim tissue widens the box only if it is well above the noise, and not the foreground's rim.
    well_above_noise = signal_share(mean, usable, filled, _NOISE_MARGIN * noise)
    dim_tissue = (well_above_noise - _RIM_WEIGHT * filled).clip(min=0)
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

"""Working grids: the coarse copies of a scan on which methods estimate the field."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mbfc.backend.arrays import Array, cast_like, slabs
from mbfc.backend.threads import parallel_map
from mbfc.numerics.separable import contract, nonzero_columns


def rounded_count(length: float) -> int:
    """Round to 1 or more. Halves go up with room to spare, so that no last bit decides."""
    return max(1, int(length + 0.501))


def longest_side(shape: Sequence[int], spacing: Sequence[float]) -> float:
    """Return the longest side of a field of view, in the unit of ``spacing``.

    An axis of one voxel does not count, since a slice's thickness says nothing of its content.
    """
    return max(length * size for length, size in zip(shape, spacing, strict=True) if length > 1)


@dataclass(frozen=True)
class Grid:
    """A grid of cells laid over a scan's own, *native* grid, with the same axes.

    Attributes:
        native: The shape of the native grid.
        size: The shape of this grid.
        step: The distance between its cells along each axis, in native voxels.
        centre: The native index of its middle, along each axis.
    """

    native: tuple[int, ...]
    size: tuple[int, ...]
    step: tuple[float, ...]
    centre: tuple[float, ...]

    @classmethod
    def centred(cls, native: Sequence[int], size: Sequence[int], step: Sequence[float]) -> "Grid":
        """Make a grid that shares its middle with the native one."""
        centre = tuple((length - 1) / 2 for length in native)
        return cls(tuple(native), tuple(size), tuple(step), centre)

    @classmethod
    def stretched(cls, native: Sequence[int], size: Sequence[int]) -> "Grid":
        """Make a grid that covers the field of view exactly, whatever the shape of its cells."""
        step = [voxels / cells for voxels, cells in zip(native, size, strict=True)]
        return cls.centred(native, size, step)

    @classmethod
    def cube(
        cls,
        native: Sequence[int],
        spacing: Sequence[float],
        size: int,
        spacing_mm: float | None = None,
    ) -> "Grid":
        """Make a cube of ``size`` cubic cells to a side.

        ``spacing`` is the native voxel size, and ``spacing_mm`` that of a cell. By default the cube
        just holds the field of view.
        """
        cell_mm = spacing_mm or longest_side(native, spacing) / size
        return cls.centred(native, [size] * len(native), [cell_mm / voxel for voxel in spacing])

    def positions(self, axis: int) -> np.ndarray:
        """Return the native index of each cell's middle along an axis."""
        offsets = np.arange(self.size[axis]) - (self.size[axis] - 1) / 2
        return self.centre[axis] + self.step[axis] * offsets

    def sample(self, values: Array, *, repeat_edge: bool = False) -> Array:
        """Average ``(..., *native)`` values over each cell, giving ``(..., *size)``.

        Beyond the field of view the values are 0, or else those of its edge. A finer grid
        interpolates linearly, and a single slice is repeated along its normal.
        """
        matrices = [self.averaging(axis, repeat_edge) for axis in range(len(self.size))]
        return contract(values, matrices)

    def sample_slabs(self, volume: Array, maps: Callable[[slice], Sequence[Array]]) -> Array:
        """Sample maps that are derived from a volume, without ever holding a whole one.

        Args:
            volume: Gives the slabs, and the type and device of the result.
            maps: Takes a range of the first axis, and returns each map's values in that slab.

        Returns:
            The averages over each cell, as ``(maps, *size)``.
        """
        averaging = [self.averaging(axis) for axis in range(len(self.size))]
        cell_holds_row = averaging[0] > 0
        first_matrix, *other_matrices = (cast_like(matrix, volume) for matrix in averaging)

        def sample_slab(rows: slice) -> tuple[slice, list[Array]]:
            cells = nonzero_columns(cell_holds_row[:, rows].T)
            matrices = [first_matrix[cells, rows], *other_matrices]
            return cells, [contract(cast_like(values, volume), matrices) for values in maps(rows)]

        map_count = len(maps(slice(0)))  # An empty slab costs nothing to compute.
        sums = cast_like(np.zeros((map_count, *self.size)), volume)
        covered_slabs = [rows for rows in slabs(volume) if cell_holds_row[:, rows].any()]
        for cells, contributions in parallel_map(sample_slab, covered_slabs):
            for index, contribution in enumerate(contributions):
                sums[index, cells] += contribution
        return sums

    def restore(self, values: Array) -> Array:
        """Interpolate ``(..., *size)`` values linearly, giving ``(..., *native)``.

        Where this grid ends, its edge is repeated.
        """
        return contract(values, [self.interpolation(axis) for axis in range(len(self.size))])

    def averaging(self, axis: int, repeat_edge: bool = False) -> np.ndarray:
        """Return the ``(cells, voxels)`` matrix with which :meth:`sample` acts along one axis."""
        voxels = self.native[axis]
        if voxels == 1:
            return np.ones((self.size[axis], 1))
        width = max(self.step[axis], 1.0)  # With a width of one voxel, averaging interpolates.
        positions = self.positions(axis)
        if repeat_edge:
            positions = positions.clip(0, voxels - 1)
        distance = np.abs(positions[:, None] - np.arange(voxels))
        overlap = ((width + 1) / 2 - distance).clip(0, 1)
        if repeat_edge:
            return overlap / overlap.sum(1, keepdims=True)
        return overlap / width

    def interpolation(self, axis: int) -> np.ndarray:
        """Return the ``(voxels, cells)`` matrix with which :meth:`restore` acts along one axis."""
        cells = self.size[axis]
        from_centre = np.arange(self.native[axis]) - self.centre[axis]
        cell_index = (from_centre / self.step[axis] + (cells - 1) / 2).clip(0, cells - 1)
        return (1 - np.abs(cell_index[:, None] - np.arange(cells))).clip(min=0)


def along_axis(axis: int, index: int | slice) -> tuple[int | slice, ...]:
    """Return the subscript that applies ``index`` to one axis, and keeps all of the others."""
    return (slice(None),) * axis + (index,)


def repeated_axis(cube: Array) -> int | None:
    """Return the axis along which a working cube merely repeats a 2D image, if there is one."""
    for axis in range(3):
        first_slice = cube[along_axis(axis, slice(1))]
        if abs(cube - first_slice).max() < 1e-5:
            return axis
    return None

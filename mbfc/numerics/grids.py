"""Working grids: the coarse copies of a scan on which methods estimate the field."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mbfc.backend.arrays import Array, cast_like, slabs
from mbfc.backend.threads import parallel_map
from mbfc.numerics.separable import contract


def rounded_count(length: float) -> int:
    """Round to 1 or more. Halves go up with room to spare, so that no last bit decides."""
    return max(1, int(length + 0.501))


@dataclass(frozen=True)
class Grid:
    """A grid whose axes are those of a native grid. Lengths are in native voxels.

    Attributes:
        native: Shape of the native grid.
        size: Shape of this grid.
        step: Distance between its samples, per axis.
        centre: Native index of its middle, per axis.
    """

    native: tuple[int, ...]
    size: tuple[int, ...]
    step: tuple[float, ...]
    centre: tuple[float, ...]

    @classmethod
    def centred(cls, native: Sequence[int], size: Sequence[int], step: Sequence[float]) -> "Grid":
        """Make a grid that shares its middle with the native one."""
        return cls(tuple(native), tuple(size), tuple(step), tuple((n - 1) / 2 for n in native))

    @classmethod
    def stretched(cls, native: Sequence[int], size: Sequence[int]) -> "Grid":
        """Cover the field of view exactly, whatever that does to the voxels' proportions."""
        return cls.centred(native, size, [n / m for n, m in zip(native, size, strict=True)])

    @classmethod
    def cube(
        cls,
        native: Sequence[int],
        spacing: Sequence[float],
        size: int,
        spacing_mm: float | None = None,
    ) -> "Grid":
        """Make a cube of even voxels, which by default just holds the field of view.

        An axis of one voxel sets no scale, since a slice's thickness says nothing of its content.
        """
        side = max(n * s for n, s in zip(native, spacing, strict=True) if n > 1)
        return cls.centred(
            native, [size] * len(native), [(spacing_mm or side / size) / s for s in spacing]
        )

    def positions(self, axis: int) -> np.ndarray:
        """Return the native index of each sample along an axis."""
        offsets = np.arange(self.size[axis]) - (self.size[axis] - 1) / 2
        return self.centre[axis] + self.step[axis] * offsets

    def sample(self, values: Array, *, repeat_edge: bool = False) -> Array:
        """Average native values over each cell, with zeros or the edge beyond the field of view.

        A finer grid interpolates linearly, and a single slice is repeated along its normal.
        """
        return contract(values, [self.averaging(a, repeat_edge) for a in range(len(self.size))])

    def sample_slabs(self, volume: Array, maps: Callable[[slice], Sequence[Array]]) -> Array:
        """Sample several maps of a volume, which ``maps`` computes for one slab at a time."""
        averaging = [self.averaging(axis) for axis in range(len(self.size))]
        first, *others = (cast_like(matrix, volume) for matrix in averaging)
        reaches = averaging[0] > 0
        sums = cast_like(np.zeros((len(maps(slice(0))), *self.size)), volume)

        def of_slab(rows: slice) -> tuple[slice, list[Array]]:
            reached = np.flatnonzero(reaches[:, rows].any(1))
            cells = slice(reached[0], reached[-1] + 1)
            matrices = [first[cells, rows], *others]
            return cells, [contract(cast_like(values, volume), matrices) for values in maps(rows)]

        for cells, parts in parallel_map(
            of_slab, (r for r in slabs(volume) if reaches[:, r].any())
        ):
            for index, part in enumerate(parts):
                sums[index, cells] += part
        return sums

    def restore(self, values: Array) -> Array:
        """Interpolate linearly onto the native grid, repeating the edge where this grid ends."""
        return contract(values, [self.interpolation(axis) for axis in range(len(self.size))])

    def averaging(self, axis: int, repeat_edge: bool = False) -> np.ndarray:
        """Return the matrix with which :meth:`sample` acts along one axis."""
        if self.native[axis] == 1:
            return np.ones((self.size[axis], 1))
        width = max(self.step[axis], 1.0)
        positions, length = self.positions(axis), self.native[axis]
        positions = positions.clip(0, length - 1) if repeat_edge else positions
        overlap = ((width + 1) / 2 - np.abs(positions[:, None] - np.arange(length))).clip(0, 1)
        return overlap / (overlap.sum(1, keepdims=True) if repeat_edge else width)

    def interpolation(self, axis: int) -> np.ndarray:
        """Return the matrix with which :meth:`restore` acts along one axis."""
        size = self.size[axis]
        index = np.arange(self.native[axis]) - self.centre[axis]
        index = (index / self.step[axis] + (size - 1) / 2).clip(0, size - 1)
        return (1 - np.abs(index[:, None] - np.arange(size))).clip(min=0)


def repeated_axis(cube: Array) -> int | None:
    """Return the axis along which a working cube merely repeats a 2D image."""
    same = (a for a in range(3) if abs(cube - cube[(slice(None),) * a + (slice(1),)]).max() < 1e-5)
    return next(same, None)

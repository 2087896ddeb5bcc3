"""The pairs of cells along one axis, and the sums over them that the normal equations need."""

from collections.abc import Callable, Sequence

import numpy as np

from mbfc.backend.arrays import (
    Array,
    cast_like,
    contiguous_copy,
    detached,
    namespace,
    to_float64,
    to_numpy,
)
from mbfc.methods.pairfit.lattice import Lattice
from mbfc.methods.pairfit.learnt.cell_terms import CellTerms
from mbfc.methods.pairfit.packing import BAND, column_products
from mbfc.numerics.grids import rounded_count
from mbfc.numerics.separable import contract_axis

# How far apart the cells of a pair lie, in spans of the fine lattice. The first rounds up to one
# cell. The networks were trained with these.
_DISTANCES = (0.0, 0.36, 1.0, 2.2)


class Pairs:
    """All pairs along one axis.

    A *row* holds the pairs between two slices of cells. An array with a value per pair has the
    shape ``(rows, *the other two axes)``, and lists the rows of one distance after another.

    Args:
        axis: The axis along which the pairs lie.
        terms: What each cell brings to its pairs.
        lattice: The lattice to be fitted.
        fine_spans: The spans of the fine lattice along this axis.

    Attributes:
        distance_of_row: ``(rows, DISTANCES)``: which distance each row has, one-hot.
        neighbour_rows: The rows whose cells touch.
        weight: a₁ · a₂, times the part of g that says how alike the two cells are.
        precision: The cells' part of 1 / s².
    """

    def __init__(self, axis: int, terms: CellTerms, lattice: Lattice, fine_spans: int) -> None:
        xp, length = namespace(terms.weight), terms.weight.shape[axis]
        self.axis = axis
        pair_axes = [axis, *(other for other in range(3) if other != axis)]
        self._to_cell_axes = tuple(pair_axes.index(cell_axis) for cell_axis in range(3))

        wanted = [rounded_count(spans * length / max(fine_spans, 2)) for spans in _DISTANCES]
        self._offsets = [offset for offset in wanted if offset < length]
        row_counts = [length - offset for offset in self._offsets]
        self.distance_of_row = np.eye(len(_DISTANCES))[
            np.repeat(range(len(row_counts)), row_counts)
        ]
        self.neighbour_rows = slice(length - 1)

        unlikeness: Array = 1
        for channel in terms.embedding:
            unlikeness = unlikeness + self.difference(channel) ** 2
        self.weight = self._combine(xp.multiply, terms.weight) / unlikeness**2
        self.precision = 1 / self._combine(xp.add, terms.variance)

        # Δ as a (rows, slices) matrix. The spline's Δf has the basis Δb along this axis.
        identity = np.eye(length)
        self._delta = np.concatenate([identity[n:] - identity[:-n] for n in self._offsets])
        self._bases = [lattice.bases[pair_axis] for pair_axis in pair_axes]
        self._bases[0] = self._delta @ self._bases[0]
        bands = (lattice.shape[axis], BAND, BAND)  # A long pair ties distant control points.
        self._products = list(map(column_products, self._bases, bands))

    def difference(self, values: Array) -> Array:
        """Return Δ of a map of the cells: for each pair, its far cell less its near one."""
        return self._combine(namespace(values).subtract, values)

    def row_sums(self, values: Array) -> np.ndarray:
        """Sum a value per pair over each row."""
        return to_float64(to_numpy(detached(values).reshape(len(values), -1).sum(1)))

    def right_hand_sides(self, weighted_residuals: Array, row_gains: Array) -> tuple[Array, Array]:
        """Return Σ w · e · Δb for each basis function b: of the spline, and of this axis's profile.

        Here and below, the weight w comes in two factors: one per pair, and ``row_gains``.
        """
        rows = to_float64(self._contract_slices(weighted_residuals, self._bases))
        rows = rows * row_gains[:, None, None]
        of_spline = contract_axis(rows, self._bases[0].T, 0)
        # The basis functions sum to 1, so the sum over them is the sum over the row's pairs.
        of_profile = cast_like(self._delta.T, rows) @ rows.sum((1, 2))
        return namespace(rows).permute_dims(of_spline, self._to_cell_axes), of_profile

    def spline_matrix(self, weights: Array, row_gains: Array) -> np.ndarray:
        """Return Σ w · Δb · Δb' for the spline's basis functions, packed."""
        rows = self._contract_slices(detached(weights), self._products)
        packed = contract_axis(rows, self._products[0].T * to_numpy(row_gains), 0)
        return to_numpy(packed).transpose(self._to_cell_axes)

    def profile_matrices(self, weights: Array, row_gains: Array) -> tuple[np.ndarray, np.ndarray]:
        """Return that sum for this axis's profile: with the control points, and with itself."""
        rows = to_numpy(self._contract_slices(detached(weights), self._bases))
        rows = rows * to_numpy(row_gains)[:, None, None]
        per_point = self._bases[0][:, :, None, None] * rows[:, None]
        per_point = per_point.transpose(0, *(1 + axis for axis in self._to_cell_axes))
        with_spline = self._delta.T @ per_point.reshape(len(rows), -1)
        with_itself = self._delta.T * rows.sum((1, 2)) @ self._delta
        return with_spline, with_itself

    def _combine(self, operation: Callable[[Array, Array], Array], values: Array) -> Array:
        """Apply an operation to the values of each pair's far and near cell."""
        xp = namespace(values)
        slices = contiguous_copy(xp.moveaxis(values, self.axis, 0))
        return xp.concat([operation(slices[offset:], slices[:-offset]) for offset in self._offsets])

    def _contract_slices(self, values: Array, matrices: Sequence[np.ndarray]) -> Array:
        """Contract the two axes along which the pairs do not lie."""
        return contract_axis(contract_axis(values, matrices[1].T, 1), matrices[2].T, 2)

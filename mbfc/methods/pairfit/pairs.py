"""The pairs of cells along one axis, and the sums over them that a solve needs."""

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
from mbfc.methods.pairfit.algebra import BAND, products
from mbfc.methods.pairfit.describe import Description
from mbfc.methods.pairfit.lattice import Lattice
from mbfc.numerics.grids import rounded_count
from mbfc.numerics.separable import contract_axis

_DISTANCES = (0.0, 0.36, 1.0, 2.2)  # In spans of the fine lattice. The first is one cell.


class Pairs:
    """All pairs along one axis. Their arrays have that axis first, one distance after another.

    Attributes:
        by_rank: Which of the distances each row has, one-hot.
        neighbours: The rows whose cells touch.
        weight: How much each pair counts, before its error is known.
        precision: The inverse of its share of the tolerance.
    """

    def __init__(self, axis: int, seen: Description, lattice: Lattice, spans: int) -> None:
        self.axis, self.xp = axis, namespace(seen.weight)
        axes, length = [axis, *(a for a in range(3) if a != axis)], seen.weight.shape[axis]
        self.order = tuple(axes.index(a) for a in range(3))
        wanted = (rounded_count(d * length / max(spans, 2)) for d in _DISTANCES)
        self.apart = [cells for cells in wanted if cells < length]
        self.neighbours = slice(length - 1)
        eye, rows = np.eye(length), [length - cells for cells in self.apart]
        self.by_rank = np.eye(len(_DISTANCES))[np.repeat(range(len(rows)), rows)]
        self.difference = np.concatenate([eye[cells:] - eye[:-cells] for cells in self.apart])
        first, *others = (self.across(values) ** 2 for values in seen.embedding)
        self.weight = self._joined(self.xp.multiply, seen.weight) / sum(others, first + 1) ** 2
        self.precision = 1 / self._joined(self.xp.add, seen.variance)
        self.bases = [self.difference @ lattice.bases[axis], *(lattice.bases[a] for a in axes[1:])]
        bands = (len(self.bases[0].T), BAND, BAND)
        self.products = [products(*given) for given in zip(self.bases, bands, strict=True)]

    def _joined(self, operation: Callable[[Array, Array], Array], values: Array) -> Array:
        """Apply an operation to the values of each pair's far and near cell."""
        values = contiguous_copy(self.xp.moveaxis(values, self.axis, 0))
        return self.xp.concat([operation(values[cells:], values[:-cells]) for cells in self.apart])

    def across(self, values: Array) -> Array:
        """Return the difference of a value per cell across each pair."""
        return self._joined(self.xp.subtract, values)

    def totals(self, values: Array) -> np.ndarray:
        """Sum a value per pair over each row."""
        return to_float64(to_numpy(detached(values).reshape(len(values), -1).sum(1)))

    def _within(self, values: Array, matrices: Sequence[np.ndarray]) -> Array:
        """Contract the two axes along which the pairs do not lie."""
        return contract_axis(contract_axis(values, matrices[1].T, 1), matrices[2].T, 2)

    def pull(self, values: Array, gains: Array) -> tuple[Array, Array]:
        """Return the force of a value per pair on the spline, and on this axis's profile."""
        rows = to_float64(self._within(values, self.bases)) * gains[:, None, None]
        on_spline = self.xp.permute_dims(contract_axis(rows, self.bases[0].T, 0), self.order)
        return on_spline, cast_like(self.difference.T, rows) @ rows.sum(
            (1, 2)
        )  # Each basis sums to 1.

    def spline_products(self, weights: Array, gains: Array) -> np.ndarray:
        """Return the spline's normal matrix, packed."""
        rows = self._within(detached(weights), self.products)
        packed = contract_axis(rows, self.products[0].T * to_numpy(gains), 0)
        return to_numpy(packed).transpose(self.order)

    def profile_products(self, weights: Array, gains: Array) -> tuple[np.ndarray, np.ndarray]:
        """Return the normal matrix's blocks of the profile: with the spline, and with itself."""
        rows = (
            to_numpy(self._within(detached(weights), self.bases)) * to_numpy(gains)[:, None, None]
        )
        each = self.bases[0][:, :, None, None] * rows[:, None]
        each = each.transpose(0, *(1 + a for a in self.order)).reshape(len(rows), -1)
        return self.difference.T @ each, self.difference.T * rows.sum((1, 2)) @ self.difference

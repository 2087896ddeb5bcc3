"""The finite differences of an array, and a penalty on their squares."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from math import factorial

import numpy as np

from mbfc.backend.arrays import Array, to_numpy
from mbfc.methods.pairfit.packing import BAND, column_products
from mbfc.numerics.separable import contract


class Differences:
    """All differences of an array up to some degree per axis, mixed ones too, as one larger array.

    Along each axis, that array lists the n values, then their n - 1 first differences, and so on.

    Args:
        shape: The shape of the arrays to be differenced.
        highest_degree: How often each axis is differenced at most.

    Attributes:
        matrices: Per axis, the matrix that gives that list.
        degrees: Per axis, how often each row was differenced, shaped to broadcast over the result.
        order: The sum of the degrees, for each element of the result.
        multiplicity: How often each difference occurs among those of its order: 1 for d²/dx², and
            2 for d²/dxdy. Squares that are summed with these factors ignore rotations.
    """

    def __init__(self, shape: Sequence[int], highest_degree: int) -> None:
        self.matrices = []
        degrees_per_axis = []
        for length in shape:
            blocks = [np.diff(np.eye(length), n, axis=0) for n in range(highest_degree + 1)]
            self.matrices.append(np.concatenate(blocks))
            degrees_per_axis.append(np.repeat(range(len(blocks)), [len(b) for b in blocks]))
        self.degrees = np.ix_(*degrees_per_axis)
        self.order = reduce(np.add, self.degrees)

        factorials = np.array([factorial(n) for n in range(self.order.max() + 1)], float)
        self.multiplicity = factorials[self.order]
        for degrees in self.degrees:
            self.multiplicity = self.multiplicity / factorials[degrees]
        self._means = [abs(matrix) / abs(matrix).sum(1, keepdims=True) for matrix in self.matrices]

    def of(self, values: Array) -> Array:
        """Take the differences."""
        return contract(values, self.matrices)

    def mean_of(self, values: Array) -> Array:
        """Average an array over the elements that each difference reads."""
        return contract(values, self._means)

    def share_out(self, values: Array) -> Array:
        """Share a value per difference among the elements that it reads."""
        return contract(values, [matrix.T for matrix in self._means])


differences_of = lru_cache(maxsize=8)(Differences)


@dataclass(frozen=True)
class Penalty:
    """The sum of λ · d² over the differences d of an array. ``stiffness`` holds each λ."""

    differences: Differences
    stiffness: Array

    def times(self, factor: float) -> "Penalty":
        """Return a penalty that is so many times as stiff."""
        return Penalty(self.differences, factor * self.stiffness)

    def half_gradient(self, values: Array) -> Array:
        """Return half of the penalty's gradient at these values."""
        transposed = [matrix.T for matrix in self.differences.matrices]
        return contract(self.stiffness * self.differences.of(values), transposed)

    def packed_matrix(self) -> np.ndarray:
        """Return its part of the normal matrix, packed as :mod:`.packing` describes."""
        products = [column_products(matrix, BAND).T for matrix in self.differences.matrices]
        return contract(to_numpy(self.stiffness), products)

    def dense_matrix(self) -> np.ndarray:
        """Return its part of the normal matrix, for an array with one axis."""
        (matrix,) = self.differences.matrices
        return matrix.T * to_numpy(self.stiffness) @ matrix

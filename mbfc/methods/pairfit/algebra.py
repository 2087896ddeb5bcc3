"""Differences and normal matrices of a tensor-product basis, computed one axis at a time."""

from collections.abc import Sequence
from functools import lru_cache, reduce
from math import factorial

import numpy as np

from mbfc.backend.arrays import Array, to_numpy
from mbfc.numerics.separable import contract

BAND = 4  # Cubic basis functions, and third differences, reach no further than this.


class Differences:
    """All differences of an array up to some order, mixed ones included, as one larger array.

    Along each axis that array lists the values, then their first differences, and so on.

    Attributes:
        degrees: Per axis, how often each row was differenced along it.
        order: The sum of those, for each element.
        multiple: With these factors, no rotation changes the sum of one order's squares.
    """

    def __init__(self, shape: Sequence[int], highest: int) -> None:
        blocks = [[np.diff(np.eye(n), d, axis=0) for d in range(highest + 1)] for n in shape]
        self.matrices = [np.concatenate(along) for along in blocks]
        self.shares = [abs(m) / abs(m).sum(1, keepdims=True) for m in self.matrices]
        self.degrees = np.ix_(*(np.repeat(range(highest + 1), list(map(len, b))) for b in blocks))
        self.order = reduce(np.add, self.degrees)
        factorials = np.array([factorial(n) for n in range(highest * len(shape) + 1)], float)
        self.multiple = reduce(
            np.divide, (factorials[d] for d in self.degrees), factorials[self.order]
        )

    def of(self, values: Array) -> Array:
        """Take the differences."""
        return contract(values, self.matrices)

    def force(self, values: Array, weights: Array) -> Array:
        """Return half the gradient of the weighted sum of their squares."""
        return contract(weights * self.of(values), [m.T for m in self.matrices])

    def mean_of(self, values: Array) -> Array:
        """Average a map over the elements that each difference reads."""
        return contract(values, self.shares)

    def spread(self, values: Array) -> Array:
        """Share out a value per difference among the elements that it reads."""
        return contract(values, [m.T for m in self.shares])

    def packed(self, weights: Array) -> np.ndarray:
        """Return the normal matrix of the weighted squares, packed."""
        return contract(to_numpy(weights), [products(m, BAND).T for m in self.matrices])


differences = lru_cache(maxsize=8)(Differences)


@lru_cache(maxsize=32)
def _packing(count: int) -> tuple[np.ndarray, np.ndarray]:
    """List the unordered pairs of basis functions, closest first, and the place of each."""
    listed = np.array([(i, i + gap) for gap in range(count) for i in range(count - gap)])
    places = np.zeros((count, count), int)
    places[listed[:, 0], listed[:, 1]] = places[listed[:, 1], listed[:, 0]] = range(len(listed))
    return listed, places


def products(basis: np.ndarray, band: int) -> np.ndarray:
    """Multiply the columns of a basis that are fewer than ``band`` apart, each pair once.

    Weights that are contracted with these along every axis give a *packed* normal matrix. Its
    first ``len(basis[0])`` entries along each axis are the diagonal.
    """
    listed = _packing(basis.shape[1])[0]
    listed = listed[listed[:, 1] - listed[:, 0] < band]
    return basis[:, listed[:, 0]] * basis[:, listed[:, 1]]


def unpack(parts: Sequence[np.ndarray], shape: Sequence[int], into: np.ndarray) -> None:
    """Write the sum of packed normal matrices, whose bands may differ, into a square one."""
    total = np.zeros([n * (n + 1) // 2 for n in shape])
    for part in parts:
        total[tuple(map(slice, part.shape))] += part
    side, (second, third) = shape[1] * shape[2], (_packing(n)[1] for n in shape[1:])
    inner = (second[:, None, :, None] * total.shape[2] + third[:, None]).reshape(side, side)
    for packed, places in zip(total, _packing(shape[0])[0] * side, strict=True):
        row, column = (slice(start, start + side) for start in places)
        into[row, column] = into[column, row] = packed.take(inner)

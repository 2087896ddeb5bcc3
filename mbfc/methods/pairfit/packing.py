"""Normal matrices of a tensor-product basis, built one axis at a time.

The entry for two basis functions is Σ w(x, y, z) · bᵢ(x) bⱼ(x) · bₖ(y) bₗ(y) · bₘ(z) bₙ(z). That
sum splits by axis: contract the weights w with the products bᵢ bⱼ along the first axis, and so on.

The result is a *packed* matrix. It has three axes, and each lists the unordered pairs (i, j) of
that axis's functions by their distance: first all (i, i), then all (i, i + 1), and so on. Its first
corner is therefore the diagonal, and a matrix with a narrow band is simply a smaller array.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

BAND = 4  # Cubic basis functions, and third differences, overlap only when closer than this.


def column_products(basis: np.ndarray, band: int) -> np.ndarray:
    """Multiply the columns of a basis that are fewer than ``band`` apart, in the packed order."""
    pairs = _index_pairs(basis.shape[1])
    first, second = pairs[pairs[:, 1] - pairs[:, 0] < band].T
    return basis[:, first] * basis[:, second]


def diagonal(packed: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Return the diagonal of a packed matrix, with the ``shape`` of the basis functions."""
    return packed[: shape[0], : shape[1], : shape[2]]


def unpack_sum(parts: Sequence[np.ndarray], shape: Sequence[int], *, into: np.ndarray) -> None:
    """Write the sum of packed matrices, whose bands may differ, into a corner of a matrix of 0."""
    total = np.zeros([count * (count + 1) // 2 for count in shape])
    for part in parts:
        total[: part.shape[0], : part.shape[1], : part.shape[2]] += part

    # Each pair of functions along the first axis has a square block. All blocks are read alike.
    side = shape[1] * shape[2]
    second, third = _packed_positions(shape[1]), _packed_positions(shape[2])
    block_index = (second[:, None, :, None] * total.shape[2] + third[:, None]).reshape(side, side)
    for packed_block, (i, j) in zip(total, _index_pairs(shape[0]), strict=True):
        if not packed_block.any():  # No pair ties control points so far apart.
            continue
        rows, columns = slice(i * side, (i + 1) * side), slice(j * side, (j + 1) * side)
        block = packed_block.take(block_index)
        into[rows, columns] = block
        into[columns, rows] = block


@lru_cache(maxsize=32)
def _index_pairs(count: int) -> np.ndarray:
    """List the unordered pairs of so many functions in the packed order, one to a row."""
    return np.array([(i, i + gap) for gap in range(count) for i in range(count - gap)])


@lru_cache(maxsize=32)
def _packed_positions(count: int) -> np.ndarray:
    """Return the symmetric table of where each pair (i, j) stands in that list."""
    first, second = _index_pairs(count).T
    positions = np.zeros((count, count), int)
    positions[first, second] = range(len(first))
    positions[second, first] = range(len(first))
    return positions

"""Linear maps that act on one axis at a time.

Resampling, blurring and evaluating a spline are all of this kind. On a grid, each is one small
matrix product per axis, which is why mbfc is fast.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from mbfc.backend.arrays import Array, cast_like, namespace, numpy_if_possible


def contract_axis(values: Array, matrix: Array, axis: int) -> Array:
    """Apply an ``(m, n)`` matrix along an axis of length ``n``, which gets the length ``m``."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    new_length, old_length = matrix.shape
    matrix = cast_like(matrix, values)
    if prod(after) == 1:
        result = values.reshape(-1, old_length) @ matrix.T
    elif prod(before) == 1:
        result = matrix @ values.reshape(old_length, -1)
    else:  # Without the matrix's extra axis, torch would copy the values to fold them.
        result = matrix[None] @ values.reshape(prod(before), old_length, -1)
    return result.reshape(*before, new_length, *after)


def contract(values: Array, matrices: Sequence[Array]) -> Array:
    """Apply one ``(m, n)`` matrix along each of the last axes of ``values``.

    With three matrices, ``result[a, b, c]`` is the sum over ``i``, ``j`` and ``k`` of
    ``first[a, i] * second[b, j] * third[c, k] * values[i, j, k]``.
    """
    first_axis = values.ndim - len(matrices)
    steps = list(enumerate(matrices, start=first_axis))
    # The leading axis is the cheapest to contract, so it should meet the array at its largest.
    new_size = prod(matrix.shape[0] for matrix in matrices)
    old_size = prod(matrix.shape[1] for matrix in matrices)
    if new_size > old_size:
        steps.reverse()
    for axis, matrix in steps:
        values = contract_axis(values, matrix, axis)
    return values


def nonzero_columns(matrix: np.ndarray) -> slice:
    """Return the shortest range of a matrix's columns outside which it is 0."""
    used = np.flatnonzero(matrix.any(0))
    return slice(used[0], used[-1] + 1) if len(used) else slice(None)


def marginals(values: Array) -> list[Array]:
    """Return a vector for each axis: the sums of ``values`` over all the other axes."""
    if values.ndim == 1:
        return [values]
    if values.ndim > 2 and values.dtype == bool:  # Narrow counts are quicker to add up.
        without_last_axis = values.sum(-1, dtype=np.uint32)
        without_first_axis = values.sum(0, dtype=np.uint32)
    else:
        without_last_axis = values.sum(-1)
        without_first_axis = values.sum(0)
    last_marginal = without_first_axis.reshape(-1, values.shape[-1]).sum(0)
    return [*marginals(without_last_axis), last_marginal]


def as_axis(vector: Array, axis: int, ndim: int) -> Array:
    """Reshape a vector so that it broadcasts along one axis of an array with ``ndim`` axes."""
    later_axes = ndim - 1 - axis
    return vector.reshape([-1] + [1] * later_axes)


@dataclass(frozen=True)
class Separable:
    """A large, smooth array that is evaluated only when needed, perhaps one slab at a time.

    Attributes:
        core: A small array, such as a spline's control points.
        matrices: For each axis, the ``(voxels, core length)`` matrix that expands it.
    """

    core: Array
    matrices: Sequence[np.ndarray]

    @cached_property
    def _expanded_but_for_first_axis(self) -> Array:
        return contract(self.core, self.matrices[1:])

    def __getitem__(self, rows: slice) -> Array:
        """Evaluate a range of the first axis."""
        matrix = self.matrices[0][rows]
        used = nonzero_columns(matrix)  # A few rows read only a few planes of the core.
        return contract_axis(self._expanded_but_for_first_axis[used], matrix[:, used], 0)

    def dense(self) -> Array:
        """Evaluate everything."""
        return contract(self.core, self.matrices)

    def rearranged(self, order: Sequence[int], flips: Sequence[int] = ()) -> "Separable":
        """Reverse the axes in ``flips``, and then put the axes in ``order``."""
        matrices = []
        for axis in order:
            matrix = self.matrices[axis][::-1] if axis in flips else self.matrices[axis]
            matrices.append(matrix.copy())
        return Separable(namespace(self.core).permute_dims(self.core, tuple(order)), matrices)

    def numpy_if_possible(self) -> "Separable":
        """Return the same with a NumPy core, unless that would lose gradients or a device."""
        return Separable(numpy_if_possible(self.core), self.matrices)

    def plus(self, profile: Array, axis: int) -> "Separable":
        """Add a vector with one value for each voxel along ``axis``.

        The rows of the other axes' matrices must sum to 1, as those of a spline do.
        """
        core = contract_axis(self.core, self.matrices[axis], axis)
        core = core + as_axis(cast_like(profile, core), axis, core.ndim)
        matrices = list(self.matrices)
        matrices[axis] = np.eye(len(profile))  # The core is now at full size along this axis.
        return Separable(core, matrices)


def evaluated(values: Array | Separable) -> Array:
    """Return an array as it is, and a :class:`Separable` as an array."""
    return values.dense() if isinstance(values, Separable) else values

"""Linear maps that act on one axis at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from mbfc.backend.arrays import Array, cast_like, namespace


def contract_axis(values: Array, matrix: Array, axis: int) -> Array:
    """Apply an ``(m, n)`` matrix along ``axis``, which has length ``n``."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    matrix, (rows, length) = cast_like(matrix, values), matrix.shape
    if prod(after) == 1:
        result = values.reshape(-1, length) @ matrix.T
    elif prod(before) == 1:
        result = matrix @ values.reshape(length, -1)
    else:  # With fewer axes, torch would copy the values to fold them.
        result = matrix[None] @ values.reshape(prod(before), length, -1)
    return result.reshape(*before, rows, *after)


def contract(values: Array, matrices: Sequence[Array]) -> Array:
    """Apply one ``(m, n)`` matrix along each of the last axes of ``values``."""
    steps = list(enumerate(matrices, start=values.ndim - len(matrices)))
    # The leading axis is the cheapest to contract, so it meets the array at its largest.
    if prod(m.shape[0] for m in matrices) > prod(m.shape[1] for m in matrices):
        steps.reverse()
    for axis, matrix in steps:
        values = contract_axis(values, matrix, axis)
    return values


def marginals(values: Array) -> list[Array]:
    """Sum ``values`` over all axes but one, for each axis."""
    if values.ndim == 1:
        return [values]
    rest = values.ndim > 2 and values.dtype == bool  # Counts across one axis need few bits.
    across = values.sum(-1, dtype=np.uint32) if rest else values.sum(-1)
    along = values.sum(0, dtype=np.uint32) if rest else values.sum(0)
    return [*marginals(across), along.reshape(-1, values.shape[-1]).sum(0)]


@dataclass(frozen=True)
class Separable:
    """A large smooth array, kept as a small core and an ``(n, k)`` matrix for each axis."""

    core: Array
    matrices: Sequence[np.ndarray]

    @cached_property
    def _layers(self) -> Array:
        return contract(self.core, self.matrices[1:])

    def __getitem__(self, rows: slice) -> Array:
        """Evaluate a slab."""
        return contract_axis(self._layers, self.matrices[0][rows], 0)

    def dense(self) -> Array:
        """Evaluate everything."""
        return contract(self.core, self.matrices)

    def rearranged(self, order: Sequence[int], flips: Sequence[int] = ()) -> "Separable":
        """Reverse the axes in ``flips``, and then put the axes in ``order``."""
        matrices = [self.matrices[a][:: -1 if a in flips else 1].copy() for a in order]
        return Separable(namespace(self.core).permute_dims(self.core, tuple(order)), matrices)

    def plus(self, profile: Array, axis: int) -> "Separable":
        """Add values that vary along one axis only. Each matrix's rows must sum to 1."""
        xp, shape = namespace(self.core), list(self.core.shape)
        shape[axis] = len(profile)
        spread = xp.broadcast_to(
            cast_like(profile, self.core).reshape(-1, *[1] * (len(shape) - 1 - axis)), shape
        )
        matrices = list(self.matrices)
        core = contract_axis(self.core, matrices[axis], axis) + spread
        matrices[axis] = np.eye(len(profile))
        return Separable(core, matrices)

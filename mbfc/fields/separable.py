"""Linear maps that act on one axis at a time."""

from collections.abc import Sequence
from math import prod

import torch
from torch import Tensor


def contract_axis(values: Tensor, matrix: Tensor, axis: int) -> Tensor:
    """Apply an ``(m, n)`` matrix along ``axis``, which has length ``n``."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    matrix = matrix.to(values)
    if prod(after) == 1:
        result = values.reshape(-1, matrix.shape[1]) @ matrix.T
    elif prod(before) == 1:
        result = matrix @ values.reshape(matrix.shape[1], -1)
    else:
        stack = values.reshape(prod(before), matrix.shape[1], -1)
        result = torch.bmm(matrix.expand(len(stack), -1, -1), stack)
    return result.view(*before, matrix.shape[0], *after)


def contract(values: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Apply one ``(m, n)`` matrix along each of the last axes of ``values``."""
    steps = list(enumerate(matrices, start=values.ndim - len(matrices)))
    # The leading axis is the cheapest to contract, so it meets the tensor at its largest.
    if prod(m.shape[0] for m in matrices) > prod(m.shape[1] for m in matrices):
        steps.reverse()
    for axis, matrix in steps:
        values = contract_axis(values, matrix, axis)
    return values


def marginals(values: Tensor) -> list[Tensor]:
    """Sum ``values`` over all axes but one, for each axis."""
    if values.ndim == 1:
        return [values]
    return [values.flatten(1).sum(1), *marginals(values.sum(0))]

"""What lets one code serve NumPy arrays and torch tensors, without importing torch for arrays.

:func:`namespace` gives the functions of the array API standard. The rest is what the standard
leaves out: gradients, devices, memory layout, and a few operations.

Geometry, such as bases and index lists, is always NumPy. :func:`cast_like` brings it to the data.
"""

import sys
from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np

from mbfc.backend.threads import parallel_map

Array = Any  # A NumPy array or a torch tensor.
_SLAB = 1 << 19  # Voxels. A few such arrays fit into a processor's cache.
_LEAST_ROWS = 8
_PLANES = 32  # Copied in one task.
_BLOCK = 48  # Rows of a triangular matrix that are solved at once.


def is_tensor(values: object) -> bool:
    """Say whether this is a torch tensor."""
    return "torch" in sys.modules and isinstance(
        values, getattr(sys.modules["torch"], "Tensor", ())
    )


def namespace(values: Array) -> Any:
    """Return the module of standard functions for this array."""
    if not is_tensor(values) and hasattr(np, "unstack"):  # NumPy 2.1 needs no wrapper.
        return np
    from array_api_compat import array_namespace

    return array_namespace(values)


def tracks_gradient(values: object) -> bool:
    """Say whether what is computed from this array now would carry gradients."""
    return getattr(values, "requires_grad", False) and sys.modules["torch"].is_grad_enabled()


def detached(values: Array) -> Array:
    """Cut any gradients."""
    return values.detach() if is_tensor(values) else values


def to_numpy(values: Array) -> np.ndarray:
    """Return the values as a NumPy array, which may share their memory."""
    return values.detach().cpu().numpy() if is_tensor(values) else np.asarray(values)


def to_tensor(values: Array) -> Any:
    """Return the values as a tensor, which may share their memory. This imports torch."""
    import torch

    if is_tensor(values):
        return values
    values = positive_strides(np.asarray(values))
    return torch.from_numpy(values if values.flags.writeable else values.copy())


def positive_strides(values: Array) -> Array:
    """Copy a view that runs backwards through memory, which torch and others refuse."""
    return (
        values.copy("K") if not is_tensor(values) and min(values.strides, default=0) < 0 else values
    )


def numpy_if_possible(values: Array) -> Array:
    """Return a tensor as an array, unless that would lose its gradients or its device."""
    heavy = not is_tensor(values) or tracks_gradient(values) or values.device.type != "cpu"
    return values if heavy else to_numpy(values)


def to_device_of(values: Array, other: Array) -> Array:
    """Bring values to the library and the device of ``other``."""
    return to_tensor(values).to(other.device) if is_tensor(other) else to_numpy(values)


def cast_like(values: Array, other: Array) -> Array:
    """Bring values to the library, the device and the type of ``other``."""
    if is_tensor(other):
        return to_tensor(values).to(other)
    return to_numpy(values).astype(other.dtype, copy=False)


def to_float32(values: Array) -> Array:
    """Convert to float32."""
    return values.float() if is_tensor(values) else values.astype(np.float32, copy=False)


def to_float64(values: Array) -> Array:
    """Convert to float64 on the CPU, since not every device has that type."""
    return values.cpu().double() if is_tensor(values) else np.asarray(values, np.float64)


def contiguous_copy(values: Array) -> Array:
    """Return a copy whose last axis is contiguous."""
    if is_tensor(values):
        return values.clone(memory_format=sys.modules["torch"].contiguous_format)
    copy = np.empty(values.shape, values.dtype)
    if values.ndim == 3 and np.abs(values.strides).argmin() == 0:
        # NumPy's own transposition misses the cache.
        parts = [np.s_[:, n : n + _PLANES] for n in range(0, values.shape[1], _PLANES)]
        parallel_map(lambda part: _copy_planes(copy[part], values[part]), parts)
    else:
        copy[...] = values
    return copy


def _copy_planes(target: np.ndarray, source: np.ndarray) -> None:
    for index in range(source.shape[1]):
        target[:, index] = source[:, index]


def slabs(values: Array) -> Iterator[slice]:
    """Divide an array's first axis, so that work on it needs no second one. Tensors stay whole."""
    length = values.shape[0]
    rows = length if is_tensor(values) else max(_LEAST_ROWS, _SLAB // prod(values.shape[1:]))
    return (slice(start, min(start + rows, length)) for start in range(0, length, rows))


def sum_by_index(index: Array, values: Array, length: int) -> Array:
    """Add a vector's values into ``length`` places."""
    if is_tensor(values):
        return values.new_zeros(length).index_add(0, to_device_of(index, values), values)
    return np.bincount(index, values, length)


def lookup(table: Array, index: Array) -> Array:
    """Return a vector's values at indices that are known to be within it."""
    return table.take(index) if is_tensor(table) else table.take(index, mode="wrap")


def silu(values: Array) -> Array:
    """Return ``x * sigmoid(x)``. An array is overwritten."""
    if is_tensor(values):
        return sys.modules["torch"].nn.functional.silu(values)
    gate = -values
    with np.errstate(over="ignore"):
        np.exp(gate, out=gate)
    gate += 1
    values /= gate
    return values


class Cholesky:
    """The factors of a positive definite matrix. Gradients flow only to the right-hand side."""

    def __init__(self, matrix: Array) -> None:
        # NumPy's is twice as fast as torch's.
        self.lower = cast_like(np.linalg.cholesky(to_numpy(matrix).T), matrix)

    def solve(self, right: Array) -> Array:
        """Solve for a vector."""
        lower = self.lower
        if is_tensor(lower):
            substitute = sys.modules["torch"].linalg.solve_triangular
            return substitute(lower.T, substitute(lower, right[:, None], upper=False), upper=True)[
                :, 0
            ]
        # NumPy has no triangular solver, and importing SciPy's takes longer than the whole fit.
        found, blocks = right.copy(), [slice(n, n + _BLOCK) for n in range(0, len(right), _BLOCK)]
        for rows in blocks:
            known = lower[rows, : rows.start] @ found[: rows.start]
            found[rows] = np.linalg.solve(lower[rows, rows], found[rows] - known)
        for rows in reversed(blocks):
            found[rows] = np.linalg.solve(lower[rows, rows].T, found[rows])
            found[: rows.start] -= found[rows] @ lower[rows, : rows.start]
        return found

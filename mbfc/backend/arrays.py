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

from mbfc.backend.recording import is_recording
from mbfc.backend.threads import parallel_map

Array = Any  # A NumPy array or a torch tensor.
_SLAB = 1 << 19  # Voxels. A few such arrays fit into a processor's cache.
_LEAST_SLAB_ROWS = 8
_PLANES_PER_TASK = 32  # When a volume is copied on several threads.


def is_tensor(values: object) -> bool:
    """Say whether this is a torch tensor. If torch has not been imported, nothing is."""
    tensor_class = getattr(sys.modules.get("torch"), "Tensor", None)
    return tensor_class is not None and isinstance(values, tensor_class)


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
    if not values.flags.writeable:  # Torch has no read-only tensors, and warns.
        values = values.copy()
    return torch.from_numpy(values)


def positive_strides(values: Array) -> Array:
    """Copy a view that runs backwards through memory, which torch and others refuse."""
    if is_tensor(values) or all(stride >= 0 for stride in values.strides):
        return values
    return values.copy(order="K")


def numpy_if_possible(values: Array) -> Array:
    """Return a tensor as an array, unless that would lose its gradients or its device."""
    if is_tensor(values) and values.device.type == "cpu" and not tracks_gradient(values):
        return numpy_unless_recording(values)
    return values


def numpy_unless_recording(values: Array) -> Array:
    """Return the values as a NumPy array, unless they must stay a tensor in a recorded graph."""
    return values if is_recording() else to_numpy(values)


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
    first_axis_is_fastest = values.ndim == 3 and np.abs(values.strides).argmin() == 0
    if first_axis_is_fastest:  # As in a NIfTI file. NumPy's own transposition misses the cache.
        starts = range(0, values.shape[1], _PLANES_PER_TASK)
        parts = [np.s_[:, start : start + _PLANES_PER_TASK] for start in starts]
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
    voxels_per_row = prod(values.shape[1:])
    rows = length if is_tensor(values) else max(_LEAST_SLAB_ROWS, _SLAB // voxels_per_row)
    return (slice(start, min(start + rows, length)) for start in range(0, length, rows))


def sum_by_index(index: Array, values: Array, length: int) -> Array:
    """Return ``length`` sums, each of the vector's values whose index is its own."""
    if is_tensor(values):
        return values.new_zeros(length).index_add(0, to_device_of(index, values), values)
    return np.bincount(index, values, length)


def lookup(table: Array, index: Array) -> Array:
    """Return a vector's values at indices that are known to be within it."""
    if is_tensor(table):
        return table[index]  # Apple's GPUs have no take.
    return table.take(index, mode="wrap")  # This mode is the quickest, as it checks nothing.


def silu(values: Array) -> Array:
    """Return ``values * sigmoid(values)``. An array is overwritten, to save memory."""
    if is_tensor(values):
        return sys.modules["torch"].nn.functional.silu(values)
    divisor = -values
    with np.errstate(over="ignore"):  # Dividing by infinity gives the right limit, 0.
        np.exp(divisor, out=divisor)
    divisor += 1
    values /= divisor
    return values

"""Running a method on one volume: prepare it, fit it, and scale the field."""

import sys
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from mbfc.backend.arrays import Array, is_tensor, numpy_if_possible, slabs, to_device_of, to_tensor
from mbfc.backend.recording import is_recording
from mbfc.backend.threads import parallel_map, worker_threads
from mbfc.correction.prepare import prepare_volume
from mbfc.correction.scale import Scale, measure_scale
from mbfc.errors import MbfcError
from mbfc.io.geometry import Orientation
from mbfc.methods.base import Method, Volume
from mbfc.numerics.separable import Separable, evaluated


@dataclass(frozen=True)
class Estimate:
    """A method's result, on the stored grid.

    Attributes:
        field: The field, by which the image is to be divided.
        foreground: The voxels whose mean that division keeps.
        strength: The standard deviation of the log field in the foreground.
        warnings: What the user should know about the result.
    """

    field: Array
    foreground: Array
    strength: float
    warnings: tuple[str, ...]


def estimate_field(
    method: Method,
    image: Array,
    affine: np.ndarray,
    weights: Array | None = None,
    device: Any = None,
) -> Estimate:
    """Estimate the field of a volume with three axes.

    Args:
        method: The method.
        image: An array or a tensor. The result is of the same kind, and on the same device.
        affine: Its voxel-to-world matrix.
        weights: A confidence per voxel, or a boolean mask.
        device: Where to compute. By default that is where the image is.
    """
    if device:
        device = checked_device(device)
    try:
        estimate = _estimate(method, image, affine, weights, device)
    except _out_of_memory_errors() as error:
        used = device or (image.device if is_tensor(image) else "cpu")
        way_out = "Free some, or crop the scan." if str(used) == "cpu" else "Use --device cpu."
        raise MbfcError(f"device {used} ran out of memory. {way_out}") from error
    return Estimate(
        field=to_device_of(estimate.field, image),
        foreground=to_device_of(estimate.foreground, image),
        strength=estimate.strength,
        warnings=estimate.warnings,
    )


def _estimate(
    method: Method, image: Array, affine: np.ndarray, weights: Array | None, device: Any
) -> Estimate:
    image = numpy_if_possible(to_tensor(image).to(device) if device else image)
    orientation, fit_arrays = Orientation.of(affine), getattr(method, "separable", None)
    sharing_work = nullcontext if is_tensor(image) else worker_threads
    with sharing_work():
        volume = prepare_volume(image, affine, weights)
        log_field = fit_arrays(volume) if fit_arrays else None
    if log_field is None:  # Torch has threads of its own.
        log_field = _fit_tensors(method, volume)
    with sharing_work():
        scale = measure_scale(log_field, volume)
        foreground, warnings = orientation.to_stored(volume.foreground), tuple(volume.warnings)
        del volume, image  # The volume's copy of the image is as large as the field will be.
        field = _field_on_stored_grid(log_field, orientation, scale)
    return Estimate(field, foreground, scale.strength, warnings)


def _fit_tensors(method: Method, volume: Volume) -> Array | Separable:
    """Run a method that needs torch."""
    log_field = getattr(method, "unevaluated", method)(volume.as_tensors())
    if isinstance(log_field, Separable) and not is_recording():
        return log_field.numpy_if_possible()
    return numpy_if_possible(evaluated(log_field))


def _field_on_stored_grid(
    log_field: Array | Separable, orientation: Orientation, scale: Scale
) -> Array:
    """Return the field, if possible with its first axis contiguous in memory.

    Files are laid out that way, so dividing and writing are then quick.
    """
    if not isinstance(log_field, Separable):
        return scale.to_field(orientation.to_stored(log_field))
    transposed = log_field.rearranged(orientation.inverse[::-1], orientation.flips)
    if is_tensor(transposed.core):
        return scale.to_field(transposed.dense()).permute(2, 1, 0)
    field = np.empty([len(matrix) for matrix in transposed.matrices], transposed.core.dtype)

    def fill(rows: slice) -> None:
        field[rows] = scale.to_field(transposed[rows])

    parallel_map(fill, slabs(field))
    return field.T


def _out_of_memory_errors() -> tuple[type[BaseException], ...]:
    torch = sys.modules.get("torch")
    return (MemoryError, torch.OutOfMemoryError) if torch else (MemoryError,)


def checked_device(name: Any) -> Any:
    """Return the torch device of that name, once it has proved usable."""
    import torch

    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except Exception as error:  # Each backend fails with a class of its own.
        raise MbfcError(f"device {name} is not available here. Use --device cpu.") from error
    return device

"""What happens around every method: checks before it, and bounds and scale after it."""

import sys
from contextlib import nullcontext
from dataclasses import dataclass
from math import exp
from typing import Any

import numpy as np

from mbfc.backend.arrays import (
    Array,
    contiguous_copy,
    detached,
    is_tensor,
    namespace,
    numpy_if_possible,
    slabs,
    to_device_of,
    to_float32,
    to_float64,
    to_numpy,
    to_tensor,
)
from mbfc.backend.threads import parallel_map, worker_threads
from mbfc.errors import MbfcError, require
from mbfc.io.geometry import Orientation, voxel_sizes
from mbfc.methods.base import Method, Volume
from mbfc.numerics.masks import automatic_foreground, border
from mbfc.numerics.separable import Separable

_MARGIN = 0.2  # How far the log field may leave, outside the foreground, its range inside.
_WIDEST = 40  # No log field spans more.
_FEW_VOXELS = 500
_NO_FIELD = "the method found no finite field. Check the scan, or try another method."


@dataclass(frozen=True)
class Estimate:
    """A field on the stored grid, the voxels that fixed its scale, and what to tell the user.

    ``strength`` is the standard deviation of the log field in the foreground.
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
    """Run a method on a volume with three axes. A mask is given as boolean ``weights``."""
    turn, exhausted = Orientation.of(affine), (MemoryError,)
    target = checked_device(device) if device else image.device if is_tensor(image) else "cpu"
    if torch := sys.modules.get("torch"):
        exhausted += (torch.OutOfMemoryError,)  # type: ignore[assignment]
    separable = getattr(method, "separable", None)
    try:
        working = numpy_if_possible(to_tensor(image).to(target) if device else image)
        with worker_threads() if separable and not is_tensor(working) else nullcontext():
            volume = prepare_volume(working, affine, weights)
            log_field = (
                separable(volume) if separable else numpy_if_possible(method(volume.as_tensors()))
            )
            scale = _scale_of(log_field, volume)
            foreground, warnings = turn.to_stored(volume.foreground), tuple(volume.warnings)
            del volume, working  # Its copy of the image is as large as the field will be.
            field = _on_stored_grid(log_field, turn, scale)
    except exhausted as error:
        way_out = "Free some, or crop the scan." if str(target) == "cpu" else "Use --device cpu."
        raise MbfcError(f"device {target} ran out of memory. {way_out}") from error
    return Estimate(
        to_device_of(field, image), to_device_of(foreground, image), scale.strength, warnings
    )


def _on_stored_grid(log_field: Array | Separable, turn: Orientation, scale: "_Scale") -> Array:
    """Return the field, laid out in memory as files are, which makes dividing and writing quick."""
    if not isinstance(log_field, Separable):
        return scale.field(turn.to_stored(log_field))
    backwards = log_field.rearranged(turn.inverse[::-1], turn.flips)
    if is_tensor(backwards.core):
        return scale.field(backwards.dense()).permute(2, 1, 0)
    field = np.empty([len(matrix) for matrix in backwards.matrices], backwards.core.dtype)
    parallel_map(lambda rows: np.copyto(field[rows], scale.field(backwards[rows])), slabs(field))
    return field.T


def checked_device(name: Any) -> Any:
    """Return the torch device of that name, once it has proved usable."""
    import torch

    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except Exception as error:  # Each backend fails with a class of its own.
        raise MbfcError(f"device {name} is not available here. Use --device cpu.") from error
    return device


def prepare_volume(image: Array, affine: np.ndarray, weights: Array | None = None) -> Volume:
    """Check a stored volume and turn it into what methods are given, of the image's kind."""
    require(
        sum(n > 1 for n in image.shape) >= 2,
        f"an image of shape {tuple(image.shape)} has fewer than two axes. Give a slice or a "
        "volume.",
    )
    orientation, given = Orientation.of(affine), image
    spacing = orientation.reorder(voxel_sizes(affine))
    image = contiguous_copy(orientation.to_ras(to_float32(numpy_if_possible(image))))
    if weights is not None:
        weights = to_float32(contiguous_copy(orientation.to_ras(to_device_of(weights, image))))
    warnings = _clear_unusable(image, weights)
    if weights is None:
        foreground = automatic_foreground(image, spacing)
    else:
        foreground = (weights > 0) & (image > 0)
        weights *= foreground
        weights /= max(float(weights.max()), 1e-30)
    count = int(namespace(image).count_nonzero(foreground))
    require(
        count,
        "no usable voxels: the mask is empty or covers only background. Check that it belongs "
        "to this scan, or leave it out.",
    )
    values = detached(image)
    image /= (
        sum(parallel_map(lambda r: float((values[r] * foreground[r]).sum()), slabs(image))) / count
    )
    if count < _FEW_VOXELS:
        warnings.append(f"only {count} voxels are usable, which is too little to go on.")
    if weights is None and _border_is_loud(values):
        warnings.append(
            "the background is as bright and as varied as tissue, as in an MP2RAGE uniform image, "
            "so the automatic mask is doubtful. Give a mask."
        )
    if _is_noise(values, foreground):
        warnings.append("the foreground is mostly noise, which is too little to go on.")
    volume = Volume(image, spacing, foreground, weights, warnings)
    return volume.as_tensors() if is_tensor(given) else volume


@dataclass(frozen=True)
class _Scale:
    """The bounds of a log field, and the shift with which it keeps the foreground's mean."""

    low: float
    high: float
    shift: Array
    strength: float

    def field(self, log_field: Array) -> Array:
        """Return the field. An array is overwritten."""
        if is_tensor(log_field):
            return (log_field.clamp(self.low, self.high) + self.shift).exp()
        np.clip(log_field, self.low, self.high, out=log_field)
        log_field += np.float32(self.shift)
        return np.exp(log_field, out=log_field)


def _scale_of(log_field: Array | Separable, volume: Volume) -> _Scale:
    def of_slab(rows: slice) -> tuple[Any, ...]:
        slab = log_field[rows]
        where = to_device_of(volume.foreground[rows], slab)
        inside, image = slab[where], to_device_of(volume.image[rows], slab)[where]
        values = to_numpy(inside)
        low, high = float(values.min()), float(values.max())
        require(high - low < _WIDEST, _NO_FIELD)
        mean = float(values.mean())  # The field's constant is arbitrary, and may be large.
        after = to_float64((image * namespace(slab).exp(mean - inside)).sum())
        return low, high, len(values), mean, float(values.var()), to_float64(image.sum()), after

    used = (rows for rows in slabs(volume.image) if volume.foreground[rows].any())
    lows, highs, counts, means, variances, before, after = zip(
        *parallel_map(of_slab, used), strict=True
    )
    require(max(highs) - min(lows) < _WIDEST, _NO_FIELD)
    pivot = float(np.average(means, weights=counts))
    offsets = pivot - np.array(means)
    strength = float(np.average(variances + offsets**2, weights=counts)) ** 0.5
    ratio = sum(a * exp(offset) for a, offset in zip(after, offsets, strict=True)) / sum(before)
    shift = namespace(ratio).log(ratio) - pivot
    return _Scale(min(lows) - _MARGIN, max(highs) + _MARGIN, shift, strength)


def finish_field(log_field: Array, volume: Volume) -> tuple[Array, float]:
    """Return the bounded field that keeps the foreground's mean, and its strength."""
    values = numpy_if_possible(log_field)
    scale = _scale_of(values, volume.numpy_if_possible())
    return to_device_of(scale.field(contiguous_copy(values)), log_field), scale.strength


def _clear_unusable(image: Array, weights: Array | None) -> list[str]:
    """Set what is negative or not finite to 0, and refuse what is no magnitude image."""
    xp, values = namespace(image), detached(image)
    low, high = float(values.min()), float(values.max())
    blank = "the image is blank: no voxel is above 0. Check the conversion that made it."
    if low >= 0 and high < np.inf and weights is None:
        require(high > 0, blank)
        return []
    lost, negative, positive = 0, 0.0, 0.0
    for rows in slabs(image):
        sound = xp.isfinite(values[rows])
        finite = xp.where(sound, values[rows], 0)
        # Without a mask, zeros are ordinary background.
        bad = ~sound | (finite < 0) if weights is None else (finite <= 0) & (weights[rows] > 0)
        counted = finite if weights is None else finite * (weights[rows] > 0)
        lost += int(xp.count_nonzero(bad))
        negative -= float(counted.clip(max=0).sum())
        positive += float(counted.clip(min=0).sum())
        image[rows] = xp.where(finite > 0, image[rows], 0)
    require(low < 0 or values.max() > 0, blank)
    require(
        negative <= 0.25 * positive,
        "much of the image is negative, as after subtracting its mean. Bias correction needs "
        "magnitudes: correct first, and normalise afterwards.",
    )
    kinds = "negative or not finite" if weights is None else "zero, negative or not finite"
    where = "" if weights is None else " in the mask"
    return [f"{lost} voxels{where} are {kinds}, and were left out of the fit."] * (lost > 0)


def _border_is_loud(image: Array) -> bool:
    faces = [np.abs(np.diff(face, axis=0)).ravel() for face in border(image) if face.ndim]
    return _median_exceeds(np.concatenate([np.zeros(0), *faces]), 0.15)


def _is_noise(image: Array, foreground: Array) -> bool:
    """In tissue, most neighbours differ by a few per cent. In magnitude noise, by about a third."""
    axis, xp = image.shape.index(max(image.shape)), namespace(image)
    lines, inside = (to_numpy(xp.moveaxis(v, axis, -1)[::4, ::4]) for v in (image, foreground))
    return _median_exceeds(np.abs(np.diff(lines))[inside[..., 1:] & inside[..., :-1]], 0.25)


def _median_exceeds(values: np.ndarray, limit: float) -> bool:
    return 2 * int(np.count_nonzero(values > limit)) > len(values)

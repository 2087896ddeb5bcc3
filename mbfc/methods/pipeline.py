"""What happens around every method: checks before it, and bounds and scale after it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mbfc.errors import MbfcError, require
from mbfc.fields.masks import automatic_foreground, border
from mbfc.io.geometry import Orientation, voxel_sizes
from mbfc.methods.base import Method, Volume

_MARGIN = 0.2  # How far the log field may leave, outside the foreground, its range inside.
_FEW_VOXELS = 500


@dataclass(frozen=True)
class Estimate:
    """A field on the stored grid, the voxels that fixed its scale, and what to tell the user.

    ``strength`` is the standard deviation of the log field in the foreground.
    """

    field: Tensor
    foreground: Tensor
    strength: float
    warnings: tuple[str, ...]


def estimate_field(
    method: Method,
    image: Tensor,
    affine: np.ndarray,
    weights: Tensor | None = None,
    device: Any = None,
) -> Estimate:
    """Run a method on a volume with three axes. A mask is given as boolean ``weights``."""
    target = checked_device(device) if device else image.device
    orientation = Orientation.of(affine)
    try:
        volume = prepare_volume(image.to(target), affine, weights)
        field, strength = finish_field(method(volume), volume)
    except (torch.OutOfMemoryError, MemoryError) as error:
        way_out = "Use --device cpu." if target.type != "cpu" else "Free some, or crop the scan."
        raise MbfcError(f"device {target} ran out of memory. {way_out}") from error
    return Estimate(
        orientation.to_stored(field).to(image.device),
        orientation.to_stored(volume.foreground).to(image.device),
        strength,
        tuple(volume.warnings),
    )


def checked_device(name: Any) -> torch.device:
    """Return the torch device of that name, once it has proved usable."""
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except Exception as error:  # Each backend fails with a class of its own.
        raise MbfcError(f"device {name} is not available here. Use --device cpu.") from error
    return device


def prepare_volume(image: Tensor, affine: np.ndarray, weights: Tensor | None = None) -> Volume:
    """Check a stored volume and turn it into what methods are given."""
    require(
        sum(n > 1 for n in image.shape) >= 2,
        f"an image of shape {tuple(image.shape)} has fewer than two axes. Give a slice or a "
        "volume.",
    )
    orientation = Orientation.of(affine)
    spacing = orientation.reorder(voxel_sizes(affine))
    image = orientation.to_ras(image.float())
    inside = None
    if weights is not None:
        weights = orientation.to_ras(weights.to(image.device))
        inside = weights > 0
    image, warnings = _usable_voxels(image, inside)
    if weights is None or inside is None:
        foreground = automatic_foreground(image, spacing)
    else:
        foreground = inside & (image > 0)
        weights = weights.float() * foreground
        weights = weights / weights.max().clamp(min=1e-30)
    count = int(foreground.count_nonzero())
    require(
        count,
        "no usable voxels: the mask is empty or covers only background. Check that it belongs "
        "to this scan, or leave it out.",
    )
    image = image / (_total(image.detach() * foreground) / count)
    if count < _FEW_VOXELS:
        warnings.append(f"only {count} voxels are usable, which is too little to go on.")
    if weights is None and _border_is_loud(image.detach()):
        warnings.append(
            "the background is as bright and as varied as tissue, as in an MP2RAGE uniform image, "
            "so the automatic mask is doubtful. Give a mask."
        )
    if _is_noise(image.detach(), foreground):
        warnings.append("the foreground is mostly noise, which is too little to go on.")
    return Volume(image, spacing, foreground, weights, warnings)


def finish_field(log_field: Tensor, volume: Volume) -> tuple[Tensor, float]:
    """Return the bounded field that keeps the foreground's mean, and its strength."""
    inside = log_field.detach().cpu().numpy()[volume.foreground.cpu().numpy()]
    require(
        np.isfinite(inside).all() and np.ptp(inside) < 40,
        "the method found no finite field. Check the scan, or try another method.",
    )
    low, high = float(inside.min()) - _MARGIN, float(inside.max()) + _MARGIN
    field = log_field.clamp(low, high).sub_((low + high) / 2).exp_()
    kept = _total((volume.image / field).mul_(volume.foreground))
    return field * (kept / _total(volume.image * volume.foreground)), float(inside.std())


def _total(values: Tensor) -> Tensor:
    """Sum by rows first: the result then has the same bits for any number of threads."""
    return values.sum(-1).sum(-1).sum()


def _usable_voxels(image: Tensor, inside: Tensor | None) -> tuple[Tensor, list[str]]:
    """Set what is negative or not finite to 0, and refuse what is no magnitude image."""
    low, high = (float(v) for v in image.detach().aminmax())
    clean = low >= 0 and high < torch.inf
    usable = image if clean else image.nan_to_num(0, 0, 0).clamp(min=0)
    require(
        low < 0 or (high > 0 if clean else usable.any()),
        "the image is blank: no voxel is above 0. Check the conversion that made it.",
    )
    if clean and inside is None:
        return usable, []
    values = image.detach() if inside is None else image.detach()[inside]
    finite = values.nan_to_num(0, 0, 0)
    require(
        -finite.clamp(max=0).sum() <= 0.25 * finite.clamp(min=0).sum(),
        "much of the image is negative, as after subtracting its mean. Bias correction needs "
        "magnitudes: correct first, and normalise afterwards.",
    )
    # Without a mask, zeros are ordinary background.
    lost = int((finite <= 0).sum() if inside is not None else (values != usable).sum())
    kinds = "negative or not finite" if inside is None else "zero, negative or not finite"
    where = "" if inside is None else " in the mask"
    return usable, [f"{lost} voxels{where} are {kinds}, and were left out of the fit."] * (lost > 0)


def _border_is_loud(image: Tensor) -> bool:
    steps = torch.cat([face.diff(dim=0).abs().flatten() for face in border(image) if face.ndim])
    return len(steps) > 0 and float(steps.median()) > 0.15


def _is_noise(image: Tensor, foreground: Tensor) -> bool:
    """In tissue, most neighbours differ by a few per cent. In magnitude noise, by about a third."""
    axis = image.shape.index(max(image.shape))
    lines, inside = (values.movedim(axis, -1)[::4, ::4] for values in (image, foreground))
    steps = lines.diff().abs()[inside[..., 1:] & inside[..., :-1]]
    return len(steps) > 0 and float(steps.median()) > 0.25

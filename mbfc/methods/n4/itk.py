"""N4 exactly as ITK 5.4 computes it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mbfc.backend.arrays import (
    Array,
    cast_like,
    contiguous_copy,
    namespace,
    numpy_if_possible,
    to_device_of,
    to_float32,
    to_tensor,
    tracks_gradient,
)
from mbfc.errors import require
from mbfc.methods.n4.fit import Settings, fit_spline


def n4_log_field(
    image: Array,
    *,
    mask: Array | None = None,
    mask_label: float | None = None,
    weights: Array | None = None,
    padding: Sequence[tuple[int, int]] | None = None,
    shrink: int | Sequence[int] = 1,
    shrink_offsets: Sequence[int] | None = None,
    spans: int | Sequence[int] = 1,
    on_level: Callable[[int, int], None] | None = None,
    **settings: Any,
) -> Array:
    """Return the log field that ITK's ``N4BiasFieldCorrectionImageFilter`` would.

    Like ITK, this fits every voxel unless given a mask, takes a value of 0 or less for its own
    logarithm, and leaves the field's scale as it falls. Unlike ITK, it leaves out voxels that are
    not finite. It takes an array or a tensor. A tensor keeps its device, and gradients flow to it.

    Args:
        image: Two to four axes, indexed (x, y, z) as in nibabel. The transpose of SimpleITK's
            ``GetArrayFromImage``.
        mask: Non-zero voxels are fitted.
        mask_label: Fit only where the mask has this value.
        weights: Confidence of each voxel in the spline fit. 0 or less leaves it out.
        padding: Voxels before and after each axis that widen the spline's domain but are not
            fitted, as ANTs adds for a spline distance. Shrinking counts them.
        shrink: Fit every n-th voxel, for all axes or per axis.
        shrink_offsets: First voxel kept per axis. By default the kept voxels are centred, with
            ties rounded up. ITK rounds some ties down, depending on the header.
        spans: Spans of the first mesh (control points minus the order), for all axes or per axis.
        on_level: Called with each level's number and the iterations that it ran.
        **settings: ``iterations=(50, 50, 50, 50)``, ``convergence=0``, ``spline_order=3``,
            ``fwhm=0.15``, ``wiener_noise=0.01`` and ``bins=200``.
    """
    checked = Settings(**settings)
    require(2 <= image.ndim <= 4, f"N4 needs 2 to 4 axes, but the image has {image.ndim}.")
    for name, other in (("mask", mask), ("weights", weights)):
        require(
            other is None or other.shape == image.shape,
            f"the {name} must have the image's shape, {tuple(image.shape)}.",
        )
    require(mask is not None or mask_label is None, "mask_label needs a mask.")
    factors, mesh = _per_axis("shrink", shrink, image), _per_axis("spans", spans, image)
    picks, sample_positions, voxel_positions = [], [], []
    for axis, (length, factor) in enumerate(zip(image.shape, factors, strict=True)):
        before, after = padding[axis] if padding else (0, 0)
        total = before + length + after
        count = total // factor
        require(
            count > 1,
            f"axis {axis} has {length} voxels, which a shrink factor of {factor} leaves fewer "
            "than two. Lower the factor, or drop the axis.",
        )
        first = shrink_offsets[axis] if shrink_offsets else (total - factor * (count - 1)) // 2
        index = first - before + factor * np.arange(count)
        kept = (index >= 0) & (index < length)
        require(kept.any(), f"a shrink factor of {factor} keeps no voxel of axis {axis}. Lower it.")
        picks.append(slice(int(index[kept][0]), int(index[kept][-1]) + 1, factor))
        # ITK stretches the lattice from the outermost samples to the outermost voxels.
        sample_positions.append(_positions(count)[kept])
        voxel_positions.append(_positions(total)[before : before + length])
    scan_order = tuple(reversed(range(image.ndim)))
    working = to_tensor(image) if tracks_gradient(weights) else numpy_if_possible(image)
    xp = namespace(working)

    def shrunk(values: Array) -> Array:
        return contiguous_copy(
            xp.permute_dims(to_device_of(values[tuple(picks)], working), scan_order)
        )

    samples = shrunk(working)
    samples = samples if samples.dtype == xp.float64 else to_float32(samples)
    included = xp.isfinite(samples)
    if mask is not None:
        included &= shrunk(mask) != 0 if mask_label is None else shrunk(mask) == mask_label
    confidence = cast_like(included, samples)
    if weights is not None:
        confidence = confidence * xp.nan_to_num(cast_like(shrunk(weights), samples)).clip(min=0)
    require(confidence.any(), "no usable voxels: the mask or the weights select none to fit.")
    samples = xp.where(included, samples, 1)
    log_image = xp.where(samples > 0, xp.log(xp.where(samples > 0, samples, 1)), samples)
    spline = fit_spline(
        log_image,
        confidence,
        sample_positions[::-1],
        mesh[::-1],
        checked,
        itk_accidents=True,
        on_level=on_level,
    )
    return to_device_of(
        xp.permute_dims(spline.at(voxel_positions[::-1]).dense(), scan_order), image
    )


def _positions(count: int) -> np.ndarray:
    """ITK's domain is half open, so the last sample moves in by a thousandth of a voxel."""
    return np.minimum(np.arange(count), count - 1.001) / (count - 1)


def _per_axis(name: str, value: int | Sequence[int], image: Array) -> list[int]:
    values = [value] * image.ndim if isinstance(value, int) else list(value)
    require(
        len(values) == image.ndim and min(values) >= 1,
        f"{name} needs one number of 1 or more, or one for each of {image.ndim} axes, not {value}.",
    )
    return values

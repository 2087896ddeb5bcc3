"""N4 exactly as ITK 5.4 computes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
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

    This is N4 (Tustison et al., 2010, https://doi.org/10.1109/TMI.2010.2046908) with all of
    ITK's parameters. For defaults that need no tuning, use ``mbfc.correct(image, "n4")``.

    Like ITK, this fits every voxel unless given a mask, takes a value of 0 or less for its own
    logarithm, and does not rescale the field. Unlike ITK, it leaves out voxels that are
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

    Returns:
        The log field, with the image's shape and of its kind. The corrected image is
        ``image / exp(log_field)``.

    Raises:
        MbfcError: A setting is out of range, or no voxel is left to fit.

    Example:
        An even slice is 20 % brighter at one end, and N4 finds that ratio:

        >>> import numpy as np
        >>> import mbfc
        >>> image = np.full((32, 32), 100.0) * np.linspace(1.0, 1.2, 32)
        >>> field = np.exp(mbfc.n4_log_field(image, iterations=[50, 50]))
        >>> print(f"{field[16, -1] / field[16, 0]:.1f}")
        1.2
    """
    checked_settings = Settings(**settings)
    require(2 <= image.ndim <= 4, f"N4 needs 2 to 4 axes, but the image has {image.ndim}.")
    for name, other in (("mask", mask), ("weights", weights)):
        require(
            other is None or other.shape == image.shape,
            f"the {name} must have the image's shape, {tuple(image.shape)}.",
        )
    require(mask is not None or mask_label is None, "mask_label needs a mask.")
    factors = _per_axis("shrink", shrink, image.ndim)
    first_spans = _per_axis("spans", spans, image.ndim)
    axes = [
        _sample_axis(
            axis,
            length,
            factor=factors[axis],
            padding=padding[axis] if padding else (0, 0),
            offset=shrink_offsets[axis] if shrink_offsets else None,
        )
        for axis, length in enumerate(image.shape)
    ]

    # ITK scans x fastest, and its rounding depends on the order. So the fit sees the axes reversed.
    reversed_order = tuple(reversed(range(image.ndim)))
    working = to_tensor(image) if tracks_gradient(weights) else numpy_if_possible(image)
    xp = namespace(working)

    def shrunk(values: Array) -> Array:
        kept = to_device_of(values[tuple(axis.kept_voxels for axis in axes)], working)
        return contiguous_copy(xp.permute_dims(kept, reversed_order))

    samples = shrunk(working)
    if samples.dtype != xp.float64:
        samples = to_float32(samples)
    included = xp.isfinite(samples)
    if mask_label is not None:
        included &= shrunk(mask) == mask_label
    elif mask is not None:
        included &= shrunk(mask) != 0
    sample_weights = cast_like(included, samples)
    if weights is not None:
        given_weights = xp.nan_to_num(cast_like(shrunk(weights), samples)).clip(min=0)
        sample_weights = sample_weights * given_weights
    require(sample_weights.any(), "no usable voxels: the mask or the weights select none to fit.")

    spline = fit_spline(
        _itk_logarithm(xp.where(included, samples, 1)),
        sample_weights,
        [axis.sample_positions for axis in reversed(axes)],
        first_spans[::-1],
        checked_settings,
        itk_accidents=True,
        on_level=on_level,
    )
    log_field = spline.at([axis.voxel_positions for axis in reversed(axes)]).dense()
    return to_device_of(xp.permute_dims(log_field, reversed_order), image)


@dataclass(frozen=True)
class _SampledAxis:
    """The voxels of one axis that are fitted, and where they and all voxels lie in the spline.

    Positions run from 0 to 1. ITK fits a spline that reaches from the first sample to the last,
    and then stretches it from the first voxel to the last. So a voxel has two positions.
    """

    kept_voxels: slice
    sample_positions: np.ndarray
    voxel_positions: np.ndarray


def _sample_axis(
    axis: int, length: int, *, factor: int, padding: tuple[int, int], offset: int | None
) -> _SampledAxis:
    """Pad an axis, and keep every ``factor``-th voxel of it, from ``offset`` or else centred."""
    before, after = padding
    padded_length = before + length + after
    sample_count = padded_length // factor
    require(
        sample_count > 1,
        f"axis {axis} has {length} voxels, which a shrink factor of {factor} leaves fewer "
        "than two. Lower the factor, or drop the axis.",
    )
    if offset is None:
        offset = (padded_length - factor * (sample_count - 1)) // 2
    voxels = offset - before + factor * np.arange(sample_count)
    in_image = (voxels >= 0) & (voxels < length)
    require(in_image.any(), f"a shrink factor of {factor} keeps no voxel of axis {axis}. Lower it.")
    voxels = voxels[in_image]
    return _SampledAxis(
        kept_voxels=slice(int(voxels[0]), int(voxels[-1]) + 1, factor),
        sample_positions=_positions(sample_count)[in_image],
        voxel_positions=_positions(padded_length)[before : before + length],
    )


def _positions(count: int) -> np.ndarray:
    """Spread points from 0 to 1. ITK's domain is half open, so the last moves in a little."""
    return np.minimum(np.arange(count), count - 1.001) / (count - 1)


def _itk_logarithm(values: Array) -> Array:
    """Take the logarithm of positive values, and leave the others as they are, as ITK does."""
    xp = namespace(values)
    positive = values > 0
    # The inner choice keeps NaN out of the gradients.
    return xp.where(positive, xp.log(xp.where(positive, values, 1)), values)


def _per_axis(name: str, value: int | Sequence[int], ndim: int) -> list[int]:
    """Return an argument that is one number, or one for each axis, as one for each axis."""
    values = [value] * ndim if isinstance(value, int) else list(value)
    require(
        len(values) == ndim and min(values) >= 1,
        f"{name} needs one number of 1 or more, or one for each of {ndim} axes, not {value}.",
    )
    return values

"""From a stored volume to what every method is given: checked, in RAS order, and scaled."""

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
    to_numpy,
)
from mbfc.backend.recording import is_recording
from mbfc.errors import BlankError, require
from mbfc.io.discovery.kinds import MOST_NEGATIVE_SHARE
from mbfc.io.geometry import Orientation, voxel_sizes
from mbfc.methods.base import Volume
from mbfc.numerics.masks import automatic_foreground, border, mean_within

_BLANK = "the image is blank: no voxel is above 0. Check the conversion that made it."
_FEW_VOXELS = 500
# Median steps between neighbours, in units of the foreground's mean. In tissue they are a few per
# cent. In magnitude noise they are about a third.
_LOUD_BACKGROUND_STEP = 0.15
_NOISE_STEP = 0.25


def prepare_volume(image: Array, affine: np.ndarray, weights: Array | None = None) -> Volume:
    """Check a stored volume, and turn a copy of it into a :class:`Volume`.

    Args:
        image: An array or a tensor with three axes. The result is of the same kind.
        affine: Its voxel-to-world matrix.
        weights: The caller's mask or confidence, on the same grid.
    """
    require(
        sum(length > 1 for length in image.shape) >= 2,
        f"an image of shape {tuple(image.shape)} has fewer than two axes. Give a slice or a "
        "volume.",
    )
    given_as_tensor, orientation = is_tensor(image), Orientation.of(affine)
    spacing = orientation.reorder(voxel_sizes(affine))
    image = contiguous_copy(orientation.to_ras(to_float32(numpy_if_possible(image))))
    if weights is not None:
        weights = to_float32(contiguous_copy(orientation.to_ras(to_device_of(weights, image))))
    warnings = _clear_unusable_voxels(image, weights)

    if weights is None:
        foreground = automatic_foreground(image, spacing)
    else:
        foreground = (weights > 0) & (image > 0)
        weights *= foreground
        weights /= max(float(weights.max()), 1e-30)
    count = int(namespace(image).count_nonzero(foreground))
    if count == 0:
        raise BlankError(
            "no usable voxels: the mask is empty or covers only background. Check that it belongs "
            "to this scan, or leave it out."
        )
    image /= mean_within(image, foreground)

    values = detached(image)
    if count < _FEW_VOXELS:
        warnings.append(f"only {count} voxels are usable, which is too little to go on.")
    if weights is None and _background_is_loud(values):
        warnings.append(
            "the background is as bright and as varied as tissue, as in an MP2RAGE uniform image, "
            "so the automatic mask is doubtful. Give a mask."
        )
    if _foreground_is_noise(values, foreground):
        warnings.append("the foreground is mostly noise, which is too little to go on.")
    volume = Volume(image, spacing, foreground, weights, warnings)
    return volume.as_tensors() if given_as_tensor else volume


def _clear_unusable_voxels(image: Array, weights: Array | None) -> list[str]:
    """Set what is negative or not finite to 0, in place, and return any warning about it.

    An image that is blank, or that is no magnitude image, is refused.
    """
    xp, values = namespace(image), detached(image)
    lowest, highest = float(values.min()), float(values.max())
    is_usual = lowest >= 0 and highest < np.inf and weights is None
    if is_usual and not is_recording():  # A recorded graph must also serve the other scans.
        if highest == 0:
            raise BlankError(_BLANK)
        return []

    unusable_count, negative_sum, positive_sum = 0, 0.0, 0.0
    for rows in slabs(image):
        is_finite = xp.isfinite(values[rows])
        finite = xp.where(is_finite, values[rows], 0)
        if weights is None:  # Without a mask, zeros are ordinary background.
            unusable, counted = ~is_finite | (finite < 0), finite
        else:
            in_mask = weights[rows] > 0
            unusable, counted = in_mask & (finite <= 0), finite * in_mask
        unusable_count += int(xp.count_nonzero(unusable))
        negative_sum -= float(counted.clip(max=0).sum())
        positive_sum += float(counted.clip(min=0).sum())
        image[rows] = xp.where(finite > 0, image[rows], 0)
    if not (lowest < 0 or values.max() > 0):
        raise BlankError(_BLANK)
    require(
        negative_sum <= MOST_NEGATIVE_SHARE * positive_sum,
        "much of the image is negative, as after subtracting its mean. Bias correction needs "
        "magnitudes: correct first, and normalise afterwards.",
    )
    if unusable_count == 0:
        return []
    fault = "are negative" if weights is None else "in the mask are zero, negative"
    return [f"{unusable_count} voxels {fault} or not finite, and were left out of the fit."]


def _background_is_loud(image: Array) -> bool:
    steps = [np.abs(np.diff(to_numpy(face), axis=0)).ravel() for face in border(image) if face.ndim]
    return bool(steps) and _median_exceeds(np.concatenate(steps), _LOUD_BACKGROUND_STEP)


def _foreground_is_noise(image: Array, foreground: Array) -> bool:
    """Judge by every fourth line in each direction, along the longest axis."""
    xp, longest_axis = namespace(image), image.shape.index(max(image.shape))
    lines = to_numpy(xp.moveaxis(image, longest_axis, -1)[::4, ::4])
    inside = to_numpy(xp.moveaxis(foreground, longest_axis, -1)[::4, ::4])
    steps = np.abs(np.diff(lines))[inside[..., 1:] & inside[..., :-1]]
    return _median_exceeds(steps, _NOISE_STEP)


def _median_exceeds(values: np.ndarray, limit: float) -> bool:
    return 2 * int(np.count_nonzero(values > limit)) > len(values)

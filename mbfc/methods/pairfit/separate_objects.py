"""Several objects in one scan, such as a head and a phantom beside it.

In a joint fit, one object would bend the other's field: they share a lattice, and long pairs tie
unlike materials across the gap. So each large object is fitted again alone. The joint fit still
sets its level against the others, as two legs need, and the field of the small objects.

The conditions on an object's size and on a gap's emptiness are ramps and not thresholds, so that
the field does not jump when a scan's brightness barely changes. Only two choices are hard: a gap
needs two slices, and objects are parted along one axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mbfc.backend.arrays import Array, cast_like, to_numpy
from mbfc.methods.base import Volume
from mbfc.methods.pairfit.screening import crop_as_own_scan
from mbfc.numerics.separable import Separable, as_axis, marginals

_EMPTY = 0.02  # A slice in a gap has less than this share of the fullest slice's foreground.
_NARROWEST_GAP = 2  # Slices. A single dark one is a fault within an object.
# The ends of two ramps, as shares of the foreground.
_LARGE_OBJECT = (0.2, 0.3)  # An object of this size is fitted alone,
_OTHER_OBJECTS = (0.002, 0.006)  # if the others are large enough to matter.


@dataclass(frozen=True)
class _Gap:
    """A run of slices between two objects. ``emptiness`` is 1 if one of them has no foreground."""

    start: int
    stop: int
    emptiness: float

    @property
    def middle(self) -> float:
        return (self.start + self.stop) / 2


def refit_separate_objects(
    volume: Volume, joint_log_field: Separable, fit: Callable[[Volume], Separable]
) -> Array | Separable:
    """Replace the joint log field in each large object that empty slices part from the others."""
    counts_by_axis = marginals(to_numpy(volume.foreground))
    shares = [_shares_of_own_fit(counts) for counts in counts_by_axis]

    def voxels_fitted_alone(axis: int) -> float:
        return sum(share @ counts_by_axis[axis] for share in shares[axis])

    axis = max(range(3), key=voxels_fitted_alone)
    if not shares[axis]:
        return joint_log_field

    log_field = joint_log_field.dense()
    for share in shares[axis]:
        first, last = np.flatnonzero(share)[[0, -1]]
        box = tuple(slice(first, last + 1) if a == axis else slice(None) for a in range(3))
        part = crop_as_own_scan(volume, box)
        if sum(length > 1 for length in part.image.shape) < 2:
            continue
        change = fit(part).dense() - log_field[box]
        change = change - change[volume.foreground[box]].mean()
        log_field[box] += as_axis(cast_like(share[first : last + 1], change), axis, 3) * change
    return log_field


def _shares_of_own_fit(counts: np.ndarray) -> list[np.ndarray]:
    """For each object to be fitted alone, return the share of that fit in each slice.

    ``counts`` are the slices' foreground voxels. The share falls to 0 in the middle of a gap.
    """
    gaps = _gaps(counts)
    if not gaps:
        return []
    centres = np.arange(len(counts)) + 0.5
    shares = []
    for before, after in pairwise([None, *gaps, None]):
        share = np.ones(len(counts))
        if before is not None:
            share *= before.emptiness * _ramp(centres, before.middle, before.stop)
        if after is not None:
            share *= after.emptiness * _ramp(centres, after.middle, after.start)
        size = counts[share > 0].sum() / counts.sum()
        share *= _ramp(size, *_LARGE_OBJECT) * _ramp(1 - size, *_OTHER_OBJECTS)
        if share.any():
            shares.append(share)
    return shares


def _gaps(counts: np.ndarray) -> list[_Gap]:
    limit = _EMPTY * counts.max()
    occupied = np.flatnonzero(counts >= limit)
    return [
        _Gap(last + 1, first, emptiness=1 - counts[last + 1 : first].min() / limit)
        for last, first in pairwise(occupied.tolist())
        if first - last > _NARROWEST_GAP
    ]


def _ramp(values: Array, zero_at: float, one_at: float) -> np.ndarray:
    """Go smoothly from 0 to 1 between two values, which may be in either order."""
    progress = np.clip((values - zero_at) / (one_at - zero_at), 0, 1)
    return progress**2 * (3 - 2 * progress)

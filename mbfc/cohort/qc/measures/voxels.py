"""Faults that show only at a scan's full resolution: steps between slices, clipping and noise."""

from collections.abc import Sequence

import numpy as np

from mbfc.cohort.qc.measures.blocks import strides_for, thinned

_MOST_SAMPLES = 200_000
_SAMPLES_PER_SLICE = 1600
_LEAST_SLICES = 4
_LEAST_OVERLAP = 0.5  # Two slices must share this much of the foreground of the fullest pair.
_LEAST_SHARED_SAMPLES = 30
_AGREEING = 0.6  # The share of a slice that must show a step.
_HOT_VOXELS = 0.001  # The share that may lie above the level at which a scan was clipped.
_AT_CEILING = 0.999
_SD_PER_MAD = 1.4826  # For a normal distribution.


def slice_step(image: np.ndarray, foreground: np.ndarray, field: np.ndarray | None = None) -> float:
    """Return the largest step between slices, as the share that the darker one lacks.

    With a ``field``, it is that of the corrected image. All three axes are tried, since a header
    need not say along which the slices were stacked.
    """
    largest = 0.0
    for axis in range(3):
        if image.shape[axis] >= _LEAST_SLICES:
            slices = _slices(image, axis)
            if field is not None:
                slices = slices / _slices(field, axis)
            largest = max(largest, _largest_log_step(slices, _slices(foreground, axis)))
    return float(1 - np.exp(-largest))


def _slices(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the same few voxels of every slice along an axis, as ``(slices, samples)``."""
    stack = np.moveaxis(values, axis, 0)
    rows, columns = strides_for(stack.shape[1:], (1.0, 1.0), _SAMPLES_PER_SLICE)
    return stack[:, ::rows, ::columns].reshape(len(stack), -1)


def _largest_log_step(slices: np.ndarray, foreground: np.ndarray) -> float:
    """Return the largest log ratio of two slices that most of their voxels show.

    The trend of the steps around it is taken off, since that is shading or anatomy. The first and
    the last step do not count, since the outer slices of a slab are often dark.
    """
    usable = foreground & (slices > 0)
    shared = usable[1:] & usable[:-1]
    counts = shared.sum(1)
    enough = max(_LEAST_OVERLAP * counts.max(), _LEAST_SHARED_SAMPLES)
    pairs = np.flatnonzero(counts >= enough)
    if len(pairs) < 3:
        return 0.0
    log_ratios = np.diff(np.log(np.where(usable, slices, 1)), axis=0)
    ranked = np.sort(np.where(shared, log_ratios, np.inf)[pairs], axis=1)

    def quantile(share: float) -> np.ndarray:
        return ranked[np.arange(len(pairs)), (share * counts[pairs]).astype(int)]

    # Where the voxels disagree even on the sign, the slices differ in anatomy and not in gain.
    steps = np.clip(0, quantile(1 - _AGREEING), quantile(_AGREEING))
    padded = np.pad(steps, 2)
    trend = np.median([padded[:-4], padded[1:-3], padded[3:-1], padded[4:]], axis=0)
    sudden = np.minimum(np.abs(steps - trend), np.abs(steps))
    return float(sudden[1:-1].max())


def clipped_share(image: np.ndarray, foreground: np.ndarray) -> float:
    """Return the share of the foreground that is at the scan's ceiling."""
    values = thinned(image, _MOST_SAMPLES)[thinned(foreground, _MOST_SAMPLES)]
    if len(values) == 0:
        return 0.0
    ceiling = np.quantile(values, 1 - _HOT_VOXELS, method="higher")
    at_ceiling = np.count_nonzero(values >= _AT_CEILING * ceiling)
    return (at_ceiling - 1) / len(values)  # Some voxel is always the brightest.


def noise_level(image: np.ndarray, foreground: np.ndarray, spacing_mm: Sequence[float]) -> float:
    """Return the s.d. of the noise over the mean signal, both in the foreground.

    The noise is read from the finest diagonal Haar wavelet within the slices, in the flatter half
    of the places, where it holds little anatomy. Interpolation smooths noise away, so a scan that
    was upsampled reads too low.
    """
    finest_first = sorted(range(3), key=lambda axis: (image.shape[axis] == 1, spacing_mm[axis]))
    corners = _squares(image.transpose(finest_first))
    inside = _squares(foreground.transpose(finest_first)).sum(0) >= 2
    if not inside.any():
        return 0.0
    top_left, top_right, bottom_left, bottom_right = corners[:, inside].astype(np.float64)
    detail = (top_left - top_right - bottom_left + bottom_right) / 2
    signal = (top_left + top_right + bottom_left + bottom_right) / 4
    # In white noise these differences are independent of the detail, so they bias no choice.
    edges = np.hypot(top_left - bottom_right, top_right - bottom_left)
    flat_detail = detail[edges <= np.median(edges)]
    return float(_SD_PER_MAD * np.median(np.abs(flat_detail)) / max(signal.mean(), 1e-30))


def _squares(values: np.ndarray) -> np.ndarray:
    """Return evenly spread squares of 2 x 2 voxels in the first two axes, as ``(4, ...)``."""
    corners = [values[:-1, :-1], values[:-1, 1:], values[1:, :-1], values[1:, 1:]]
    return np.array([thinned(corner, _MOST_SAMPLES // 4) for corner in corners])

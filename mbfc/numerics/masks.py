"""Foreground masks, and the thresholds behind them."""

from collections.abc import Sequence

import numpy as np

from mbfc.backend.arrays import (
    Array,
    cast_like,
    detached,
    is_tensor,
    namespace,
    numpy_if_possible,
    numpy_unless_recording,
    slabs,
    to_device_of,
    to_numpy,
    to_tensor,
)
from mbfc.backend.recording import is_recording, number
from mbfc.backend.threads import parallel_map
from mbfc.numerics.grids import Grid, along_axis, rounded_count
from mbfc.numerics.separable import Separable
from mbfc.numerics.smoothing import weighted_smooth

_OTSU_BINS = 128
_CELLS_ACROSS = 40  # The automatic threshold is found on a grid this coarse.
_NEIGHBOURHOOD = 3  # The s.d., in such cells, of the window in which local brightness is measured.
_SHARE_OF_LOCAL_BRIGHTNESS = 0.25  # What is darker than this is background.
_HOT_VOXEL = 30  # A voxel this many times brighter than bright tissue is a fault.


def quantile(values: Array, q: float) -> Array:
    """Return the value of rank ``q``, from 0 to 1. Unlike ``torch.quantile``, any size will do."""
    values = values.reshape(-1)
    rank = round(q * (len(values) - 1))
    if is_recording():  # ONNX has no kthvalue.
        return values.sort().values[rank]
    selectable = numpy_if_possible(values)  # NumPy selects several times as fast as torch.
    if is_tensor(selectable):
        return values.kthvalue(1 + rank).values
    value = np.partition(selectable, rank)[rank]
    return to_tensor(value) if is_tensor(values) else value


def quantile_of_positives(values: Array, q: float) -> Array:
    """Return :func:`quantile` of the values above 0, of which there must be some."""
    if not is_recording():
        selectable = numpy_if_possible(values)
        value = quantile(selectable[selectable > 0], q)
        return to_tensor(value) if is_tensor(values) else value
    # A graph has fixed shapes, so it cannot select them. They are the last in order instead.
    in_order = values.reshape(-1).sort().values
    count = (in_order > 0).sum()
    rank = len(in_order) - count + (q * (count - 1).double()).round().long()
    return in_order.index_select(0, rank.reshape(1))[0]


def otsu_thresholds(values: Array, classes: int = 2) -> list[float]:
    """Return the ``classes - 1`` thresholds that best separate ``values``, lowest first.

    The brightest thousandth is clipped, so that a hot voxel cannot claim a class.
    """
    values = to_numpy(values).astype(np.float32, copy=False).ravel("K")
    low, high = float(values.min()), float(quantile(values, 0.999))
    if high <= low:
        return [low] * (classes - 1)
    positions = (values.clip(max=high) - low) * _OTSU_BINS / (high - low)
    counts = np.bincount(positions.astype(np.intp).clip(max=_OTSU_BINS - 1), minlength=_OTSU_BINS)
    first_bins = _otsu_splits(counts, min(classes, int(np.count_nonzero(counts))))
    while len(first_bins) < classes - 1:  # There were too few distinct values for every class.
        first_bins.append(first_bins[-1])
    return [low + first_bin * (high - low) / _OTSU_BINS for first_bin in first_bins]


def _otsu_splits(counts: np.ndarray, classes: int) -> list[int]:
    """Return the first bin of each class but the darkest, given a histogram."""
    if classes > 2:
        # The default method needs only two classes, and this import takes longer than its fit.
        from skimage.filters import threshold_multiotsu

        return [int(last_bin) + 1 for last_bin in threshold_multiotsu(hist=counts, classes=classes)]
    return [int(_first_bright_bin(counts.astype(float)))]


def _first_bright_bin(counts: Array) -> Array:
    """Return the bin at which a histogram is best split into two classes."""
    # Up to a constant, the variance between two classes is the sum of their moment² / count.
    count = counts.cumsum(0)
    moment = (counts * cast_like(np.arange(len(counts)), counts)).cumsum(0)
    dark = moment**2 / count.clip(min=1)
    bright = (moment[-1] - moment) ** 2 / (count[-1] - count).clip(min=1)
    return (dark + bright)[:-1].argmax() + 1


def _otsu_threshold(values: Array) -> Array:
    """Return the threshold between two classes, in a way that a graph can record."""
    if not is_recording():
        return otsu_thresholds(values)[0]
    low, high = values.min(), quantile(values, 0.999)
    bin_width = (high - low).clip(min=1e-30) / _OTSU_BINS
    bins = ((values.reshape(-1) - low) / bin_width).clip(max=_OTSU_BINS - 1).long()
    counts = (bins[:, None] == cast_like(np.arange(_OTSU_BINS), bins)).sum(0)
    return low + _first_bright_bin(counts.double()) * bin_width


def otsu_mask(image: Array, classes: int = 2) -> Array:
    """Select what is brighter than the darkest of Otsu's ``classes``."""
    return image > otsu_thresholds(image, classes)[0]


def border(values: Array) -> list[Array]:
    """Return the faces of a volume, except those of an axis too thin to reach the background."""
    faces = []
    for axis, length in enumerate(values.shape):
        if 4 * length > max(values.shape):
            faces += [values[along_axis(axis, end)].squeeze() for end in (0, -1)]
    return faces


def automatic_foreground(image: Array, spacing: Sequence[float]) -> Array:
    """Select the object, its dark side included, in a non-negative ``(I, J, K)`` image.

    One threshold for the whole image loses the side that is far from a coil. This threshold
    follows the object's local brightness down, but not into the noise.
    """
    image = detached(image)
    cell_steps = Grid.cube(image.shape, spacing, _CELLS_ACROSS).step
    size = [
        min(length, rounded_count(length / step))
        for length, step in zip(image.shape, cell_steps, strict=True)
    ]
    grid = Grid.stretched(image.shape, size)
    coarse = numpy_unless_recording(grid.sample_slabs(image, lambda rows: [image[rows]])[0])
    bright_tissue = number(quantile_of_positives(coarse, 0.99)) if coarse.any() else 0.0
    coarse = coarse.clip(max=1.5 * bright_tissue)
    global_threshold = _otsu_threshold(coarse)
    if not (coarse > global_threshold).any():  # The image is even, so all of it is the object.
        return image > 0

    sigma = [
        _NEIGHBOURHOOD * wanted / actual
        for wanted, actual in zip(cell_steps, grid.step, strict=True)
    ]
    threshold = Separable(
        cast_like(_local_threshold(coarse, global_threshold, sigma), image),
        [grid.interpolation(axis) for axis in range(image.ndim)],
    )
    foreground = to_device_of(np.empty(image.shape, bool), image)

    def mark_slab(rows: slice) -> None:
        values = image[rows]
        foreground[rows] = (values > threshold[rows]) & (values < _HOT_VOXEL * bright_tissue)

    parallel_map(mark_slab, slabs(image))
    return foreground


def _local_threshold(coarse: Array, start: Array, sigma: Sequence[float]) -> Array:
    """Return a threshold for each cell, by finding the object and its brightness in turn."""
    xp = namespace(coarse)
    noise = number(quantile(xp.concat([face.ravel() for face in border(coarse)]), 0.3))
    # The border shows the noise, unless the object fills the view. Hence the upper bound.
    floor = number(xp.minimum(xp.maximum(2.5 * noise, 0.04 * start), 0.6 * start))
    threshold = xp.zeros_like(coarse) + start
    for _ in range(3):
        with np.errstate(all="ignore"):
            inside = (2 * coarse / threshold - 1.5).clip(0, 1)  # Soft, so that no tie can flip it.
        local_brightness = weighted_smooth(coarse, inside, sigma)
        threshold = (_SHARE_OF_LOCAL_BRIGHTNESS * local_brightness).clip(min=floor)
    return threshold


def mean_within(image: Array, mask: Array) -> float:
    """Average an image within a mask that is not empty, slab by slab, so that it is not copied."""
    values = detached(image)
    sums = parallel_map(lambda rows: float((values[rows] * mask[rows]).sum()), slabs(image))
    return sum(sums) / int(namespace(image).count_nonzero(mask))


def bounding_box(profiles: Sequence[Array], spare: float = 1e-3) -> list[tuple[float, float]]:
    """Return, for each axis, the fractional indices between which a mask lies.

    Args:
        profiles: The mask's :func:`~mbfc.numerics.separable.marginals`.
        spare: The share of the mask that may lie beyond each end, so that stray voxels do not
            count.
    """
    box = []
    for profile in map(to_numpy, profiles):
        low = _leading_edge(profile, spare)
        high = len(profile) - 1 - _leading_edge(profile[::-1], spare)
        box.append((low, high))
    return box


def _leading_edge(profile: np.ndarray, spare: float) -> float:
    """Return the position before which the share ``spare`` of a profile's sum lies."""
    running_sum = profile.cumsum(dtype=np.float64)
    spared = spare * running_sum[-1]
    index = int((running_sum <= spared).sum())
    return index + 0.5 - float((running_sum[index] - spared) / profile[index])

"""Foreground masks."""

from collections.abc import Sequence

import numpy as np

from mbfc.backend.arrays import Array, cast_like, detached, is_tensor, slabs, to_device_of, to_numpy
from mbfc.backend.threads import parallel_map
from mbfc.numerics.grids import Grid, rounded_count
from mbfc.numerics.separable import Separable
from mbfc.numerics.smoothing import weighted_smooth

_HOT = 30  # A voxel this many times brighter than bright tissue is a fault.


def quantile(values: Array, q: float) -> Array:
    """Return the value of rank ``q``. Unlike ``torch.quantile``, this takes any size."""
    values = values.reshape(-1)
    rank = round(q * (len(values) - 1))
    return (
        values.kthvalue(1 + rank).values if is_tensor(values) else np.partition(values, rank)[rank]
    )


def otsu_thresholds(values: Array, classes: int = 2) -> list[float]:
    """Return the ``classes - 1`` thresholds that best separate ``values``, lowest first.

    The brightest thousandth is clipped, so that a hot voxel cannot claim a class.
    """
    bins = 128
    values = to_numpy(values).astype(np.float32, copy=False).ravel("K")
    low, high = float(values.min()), float(quantile(values, 0.999))
    if high <= low:
        return [low] * (classes - 1)
    places = (values.clip(max=high) - low) * bins / (high - low)
    counts = np.bincount(places.astype(np.intp).clip(max=bins - 1), minlength=bins)
    edges = _splits(counts, min(classes, int(np.count_nonzero(counts))))
    edges += edges[-1:] * (classes - 1 - len(edges))  # There were too few values to tell apart.
    return [low + edge * (high - low) / bins for edge in edges]


def _splits(counts: np.ndarray, classes: int) -> list[int]:
    """Return the first bin of each class but the darkest."""
    if classes > 2:  # The default method needs only two, and importing this outlasts its fit.
        from skimage.filters import threshold_multiotsu

        return [int(last) + 1 for last in threshold_multiotsu(hist=counts, classes=classes)]
    mass, moment = (c.cumsum(dtype=float) for c in (counts, counts * np.arange(len(counts))))
    below = moment**2 / mass.clip(min=1)
    above = (moment[-1] - moment) ** 2 / (mass[-1] - mass).clip(min=1)
    return [int((below + above)[:-1].argmax()) + 1]


def otsu_mask(image: Array, classes: int = 2) -> Array:
    """Select what is brighter than the darkest of Otsu's ``classes``."""
    return image > otsu_thresholds(image, classes)[0]


def border(values: Array) -> list[np.ndarray]:
    """Return the faces of a volume, except those of an axis too thin to reach the background."""
    return [
        to_numpy(values[(slice(None),) * axis + (end,)]).squeeze()
        for axis, length in enumerate(values.shape)
        if 4 * length > max(values.shape)
        for end in (0, -1)
    ]


def automatic_foreground(image: Array, spacing: Sequence[float]) -> Array:
    """Select the object, its dark side included, in a non-negative image.

    One threshold loses the side far from a coil. This one follows the object's local brightness
    down, but not into the noise that the border of the image shows.
    """
    image = detached(image)
    cell = Grid.cube(image.shape, spacing, 40).step
    size = [min(n, rounded_count(n / s)) for n, s in zip(image.shape, cell, strict=True)]
    grid = Grid.stretched(image.shape, size)
    coarse = to_numpy(grid.sample_slabs(image, lambda rows: [image[rows]])[0])
    bright = float(quantile(coarse[coarse > 0], 0.99)) if coarse.any() else 0.0
    coarse = coarse.clip(max=1.5 * bright)
    split = otsu_thresholds(coarse)[0]
    if not (coarse > split).any():
        return image > 0
    noise = float(quantile(np.concatenate([face.ravel() for face in border(coarse)]), 0.3))
    floor = min(max(2.5 * noise, 0.04 * split), 0.6 * split)
    sigma = [3 * c / s for c, s in zip(cell, grid.step, strict=True)]
    threshold = np.full_like(coarse, split)
    for _ in range(3):
        with np.errstate(all="ignore"):
            inside = (2 * coarse / threshold - 1.5).clip(0, 1)  # Soft, so that no tie can flip it.
        threshold = (0.25 * weighted_smooth(coarse, inside, sigma)).clip(min=floor)
    everywhere = Separable(
        cast_like(threshold, image), [grid.interpolation(a) for a in range(image.ndim)]
    )
    found = to_device_of(np.empty(image.shape, bool), image)

    def mark(rows: slice) -> None:
        found[rows] = (image[rows] > everywhere[rows]) & (image[rows] < _HOT * bright)

    parallel_map(mark, slabs(image))
    return found


def bounding_box(profiles: Sequence[Array], spare: float = 1e-3) -> list[tuple[float, float]]:
    """Return, per axis, the indices between which a mask lies, given its ``marginals``.

    The fraction ``spare`` of the mask may lie beyond each end, so that stray voxels do not count.
    """

    def first_edge(profile: np.ndarray) -> float:
        total = profile.cumsum(dtype=np.float64)
        index = int((total <= spare * total[-1]).sum())
        return index + 0.5 - float((total[index] - spare * total[-1]) / profile[index])

    return [(first_edge(p), len(p) - 1 - first_edge(p[::-1])) for p in map(to_numpy, profiles)]

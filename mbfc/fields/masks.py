"""Foreground masks."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mbfc.fields.grids import Grid, count_of
from mbfc.fields.smoothing import weighted_smooth

_HOT = 30  # A voxel this many times brighter than bright tissue is a fault.


def quantile(values: Tensor, q: float) -> Tensor:
    """Return the value of rank ``q``. Unlike ``torch.quantile``, this takes any size."""
    return values.flatten().kthvalue(1 + round(q * (values.numel() - 1))).values


def otsu_thresholds(values: Tensor, classes: int = 2) -> list[float]:
    """Return the ``classes - 1`` thresholds that best separate ``values``, lowest first.

    The brightest thousandth is clipped, so that a hot voxel cannot claim a class.
    """
    bins = 128
    values = values.detach().flatten().float()
    low, high = float(values.min()), float(quantile(values, 0.999))
    if high <= low:
        return [low] * (classes - 1)
    counts = torch.histc(values.clamp(max=high).cpu(), bins, low, high).double()
    mass, moment = (
        torch.cat([counts.new_zeros(1), c.cumsum(0)]) for c in (counts, counts * torch.arange(bins))
    )
    # score[a, b] is what a class of bins a to b - 1 adds to the variance between classes.
    score = (moment - moment[:, None]) ** 2 / (mass - mass[:, None]).clamp(min=1)
    score = score.masked_fill(torch.ones_like(score, dtype=torch.bool).tril(), -torch.inf)
    best, starts = score[0], []
    for _ in range(classes - 1):
        best, start = (best[:, None] + score).max(0)
        starts.append(start)
    edges = [bins]
    for start in reversed(starts):
        edges.insert(0, int(start[edges[0]]))
    return [low + edge * (high - low) / bins for edge in edges[:-1]]


def otsu_mask(image: Tensor, classes: int = 2) -> Tensor:
    """Select what is brighter than the darkest of Otsu's ``classes``."""
    return image > otsu_thresholds(image, classes)[0]


def border(values: Tensor) -> list[Tensor]:
    """Return the faces of a volume, except those of an axis too thin to reach the background."""
    faces = [
        values.select(axis, end)
        for axis, length in enumerate(values.shape)
        if 4 * length > max(values.shape)
        for end in (0, -1)
    ]
    return [face.squeeze() for face in faces]


def automatic_foreground(image: Tensor, spacing: Sequence[float]) -> Tensor:
    """Select the object, its dark side included, in a non-negative image.

    One threshold loses the side far from a coil. This one follows the object's local brightness
    down, but not into the noise that the border of the image shows.
    """
    image = image.detach()
    cell = Grid.cube(image.shape, spacing, 40).step
    size = [min(n, count_of(n / s)) for n, s in zip(image.shape, cell, strict=True)]
    grid = Grid.stretched(image.shape, size)
    coarse = grid.sample(image)
    bright = float(quantile(coarse[coarse > 0], 0.99)) if coarse.any() else 0.0
    coarse = coarse.clamp(max=1.5 * bright)
    split = otsu_thresholds(coarse)[0]
    if not (coarse > split).any():
        return image > 0
    noise = float(quantile(torch.cat([face.flatten() for face in border(coarse)]), 0.3))
    floor = min(max(2.5 * noise, 0.04 * split), 0.6 * split)
    sigma = [3 * c / s for c, s in zip(cell, grid.step, strict=True)]
    threshold = torch.full_like(coarse, split)
    for _ in range(3):
        inside = (2 * coarse / threshold - 1.5).clamp(0, 1)  # Soft, so that no tie can flip it.
        threshold = (0.25 * weighted_smooth(coarse, inside, sigma)).clamp(min=floor)
    return (image > grid.restore(threshold)).logical_and_(image < _HOT * bright)


def bounding_box(profiles: Sequence[Tensor], spare: float = 1e-3) -> list[tuple[float, float]]:
    """Return, per axis, the indices between which a mask lies, given its ``marginals``.

    The fraction ``spare`` of the mask may lie beyond each end, so that stray voxels do not count.
    """

    def first_edge(profile: Tensor) -> float:
        total = profile.double().cumsum(0)
        index = int((total <= spare * total[-1]).sum())
        return index + 0.5 - float((total[index] - spare * total[-1]) / profile[index])

    return [(first_edge(p), len(p) - 1 - first_edge(p.flip(0))) for p in profiles]

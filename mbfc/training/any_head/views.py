"""Changes to how much of a head is seen, and from where."""

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

from mbfc.numerics.grids import Grid
from mbfc.numerics.masks import bounding_box
from mbfc.numerics.separable import marginals
from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.training.any_head.head import Head

_UP = 2  # The axis that runs from foot to head.
_FEWEST_SLICES = 4


def tilted(head: Head, rng: RandomState) -> Head:
    """Rotate a head about one axis. Most often that is a nod."""
    axis = rng.choice(3, p=[0.6, 0.15, 0.25])
    angle = rng.normal(0, 0.25 if axis == 0 else 0.13)
    height_mm, width_mm = np.delete(np.multiply(head.even.shape, head.spacing), axis)
    # torch measures each axis from -1 to 1, and lists the axes in reverse.
    cos, sin, aspect = np.cos(angle), np.sin(angle), height_mm / width_mm
    affine = torch.tensor([[[cos, -sin * aspect, 0], [sin / aspect, cos, 0]]]).float()

    def rotated(values: Tensor) -> Tensor:
        planes = values.movedim(axis, 0)[None]  # As channels, which is far faster than 3D.
        positions = affine_grid(affine, list(planes.shape), align_corners=False)
        planes = grid_sample(planes, positions, padding_mode="border", align_corners=False)
        return planes[0].movedim(0, axis).contiguous()

    return head.with_each_map(rotated)


def brain_only(head: Head, rng: RandomState) -> Tensor:
    """Return what skull stripping keeps. Tools differ in how closely they follow the brain."""
    blurred = gaussian_smooth(head.brain, [3 / size for size in head.spacing])
    return blurred > rng.uniform(0.3, 0.75)


def all_but_face(head: Head, rng: RandomState) -> Tensor:
    """Return what defacing keeps: the brain, and all that lies behind a slanting plane."""
    _, (_, front), (bottom, top) = _box(head.brain)
    forwards_mm = (torch.arange(head.even.shape[1])[:, None] - front) * head.spacing[1]
    upwards_mm = (torch.arange(head.even.shape[2]) - (bottom + top) / 2) * head.spacing[2]
    is_face = forwards_mm - rng.uniform(0.5, 1.3) * upwards_mm > rng.uniform(-15, 15)
    return ~is_face | (head.brain > 0)


def field_of_view(head: Head, rng: RandomState) -> tuple[slice, ...]:
    """Draw a box of voxels: all of them, a clinical stack that ends below the brain, or a slab."""
    shape, brain_box = head.even.shape, _box(head.brain)
    box: list[tuple[float, float]] = [(0, length) for length in shape]
    if rng.rand() < 0.4:  # Many files are cropped to what they show.
        box = _box((head.mask > 0.2).float())

    draw = rng.rand()
    if draw < 0.35:
        bottom, top = brain_box[_UP]
        below, above = rng.uniform([-30, -10], [25, 25]) / head.spacing[_UP]
        box[_UP] = (bottom - below, top + above)
    elif draw < 0.5:
        axis = rng.choice(3, p=[0.15, 0.15, 0.7])
        low, high = brain_box[axis]
        middle = low + rng.uniform(0.3, 0.7) * (high - low)
        half_thickness = rng.uniform(10, 50) / head.spacing[axis]
        box[axis] = (middle - half_thickness, middle + half_thickness)
    return tuple(_within(length, *ends) for length, ends in zip(shape, box, strict=True))


def acquisition_grid(head: Head, rng: RandomState) -> Grid:
    """Draw a grid over a head, at times with thick slices, coarse voxels or a margin of air."""
    shape, spacing = np.array(head.even.shape), np.array(head.spacing)
    voxel_mm = spacing * (rng.uniform(1, 1.7) if rng.rand() < 0.25 else 1)
    if rng.rand() < 0.35:
        voxel_mm[rng.choice(3, p=[0.15, 0.15, 0.7])] = rng.uniform(3, 7)
    sides_mm = shape * spacing
    if rng.rand() < 0.3:
        wide_enough = sides_mm > 0.6 * sides_mm.max()  # A slab gets no margin across its slices.
        sides_mm = np.where(wide_enough, np.maximum(sides_mm, rng.uniform(170, 260, 3)), sides_mm)
    counts = np.maximum(np.round(sides_mm / voxel_mm), np.minimum(shape, _FEWEST_SLICES))
    steps = sides_mm / spacing / counts
    return Grid.centred(shape.tolist(), counts.astype(int).tolist(), steps.tolist())


def size_factors(rng: RandomState) -> np.ndarray:
    """Draw a factor on each side of a head. One head in five is a child's."""
    size = rng.uniform(0.68, 0.9) if rng.rand() < 0.2 else rng.uniform(0.92, 1.08)
    return size * rng.lognormal(0, 0.04, 3)


def _box(weights: Tensor) -> list[tuple[float, float]]:
    """Return, per axis, the range of indices that holds the weights, or all of it if none."""
    if not weights.any():
        return [(0, length) for length in weights.shape]
    return [(float(low), float(high)) for low, high in bounding_box(marginals(weights))]


def _within(length: int, start: float, stop: float) -> slice:
    """Round a range to voxels of an axis, and keep a few at least."""
    first = int(np.clip(round(start), 0, max(length - _FEWEST_SLICES, 0)))
    return slice(first, max(round(stop) + 1, first + _FEWEST_SLICES))

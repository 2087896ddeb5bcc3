"""Fields with a physical cause: receive arrays, and the central brightening of 7 T."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor

from mbfc.numerics.masks import bounding_box
from mbfc.numerics.separable import contract, marginals
from mbfc.numerics.spline import spline_basis

_SPANS = 15  # The physics is evaluated on a lattice, and a cubic spline carries it to the voxels.
_SEGMENTS = 10


def physical_log_field(
    kind: str, mask: Tensor, spacing: Sequence[float], rng: RandomState
) -> Tensor:
    """Return the log of a ``"coil"`` or ``"7t"`` field around the object, not yet scaled."""
    box = bounding_box(marginals(mask.float()))
    radii = np.array([(high - low) * s / 2 for (low, high), s in zip(box, spacing, strict=True)])
    largest = max(r for r, n in zip(radii, mask.shape, strict=True) if n > 1)
    axes, bases = [], []
    for n, s, (low, high) in zip(mask.shape, spacing, box, strict=True):
        nodes = np.arange(-1, _SPANS + 2) * (n - 1) / _SPANS
        axes.append((nodes - (low + high) / 2) * s / largest)
        bases.append(spline_basis(torch.linspace(0, _SPANS, n), _SPANS))
    points = np.stack(np.meshgrid(*axes, *[[0.0]] * (3 - mask.ndim), indexing="ij"), -1)
    points = points.reshape(-1, 3)
    # A slice or slab is part of something thicker.
    proportions = np.maximum(np.append(radii / largest, 1)[:3], 0.6).clip(max=1)
    values = _array(points, proportions, rng)
    if kind == "7t":
        values = rng.uniform(0, 0.6) * values + _brightening(points / proportions, rng)
    return contract(torch.from_numpy(values).float().view([_SPANS + 3] * mask.ndim), bases)


def _array(points: np.ndarray, proportions: np.ndarray, rng: RandomState) -> np.ndarray:
    """Root sum of squares of loops on a helmet, a ring or a patch beside the object."""
    count = rng.choice([1, 2, 4, 8, 12, 16, 24, 32])
    index = np.arange(count)
    lowest = rng.uniform(-0.7, 0.0) if count > 4 else rng.uniform(0, 0.7)
    height = 1 - (index + 0.5) / count * (1 - lowest)
    angle = index * np.pi * (3 - np.sqrt(5))
    if count > 4 and rng.rand() < 0.35:
        height, angle = 0.3 * (-1.0) ** index * (count > 8), index * 2 * np.pi / count
    across = np.sqrt(1 - height**2)
    normals = np.stack([across * np.cos(angle), across * np.sin(angle), height], 1)
    frame = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    normals = normals @ frame
    centres = normals * proportions * rng.uniform(1.2, 1.6) + rng.normal(0, 0.07, 3)
    first = np.cross(normals, rng.standard_normal(3))
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    second = np.cross(normals, first)
    radius = np.clip(1.7 / np.sqrt(count), 0.3, 0.8) * rng.uniform(0.8, 1.2)
    turn = np.arange(_SEGMENTS)[:, None, None] * 2 * np.pi / _SEGMENTS
    wire = centres + radius * (np.cos(turn) * first + np.sin(turn) * second)
    current = np.cos(turn) * second - np.sin(turn) * first

    # Biot and Savart's law, softened near the wires. (loop, segment, 3) against (point, 3).
    wire_t, current_t = (torch.from_numpy(a).float().transpose(0, 1) for a in (wire, current))
    where = torch.from_numpy(points).float()
    falloff = (torch.cdist(where[None], wire_t.contiguous()) ** 2 + 0.02).rsqrt() ** 3
    flux = torch.linalg.cross(falloff @ current_t, where[None])
    flux -= falloff @ torch.linalg.cross(current_t, wire_t)
    along = flux @ torch.from_numpy(frame[rng.choice([0, 2])]).float()
    power = (flux**2).sum(
        -1
    ) - 0.95 * along**2  # Flux along the main field receives next to nothing.
    return 0.5 * np.log(rng.lognormal(0, 0.3, count) @ power.numpy())


def _brightening(points: np.ndarray, rng: RandomState) -> np.ndarray:
    """A bright middle, with one or two dim patches where the waves cancel."""

    def bump(centre: np.ndarray, width: np.ndarray | float) -> np.ndarray:
        return np.exp(-0.5 * (((points - centre) / width) ** 2).sum(1))

    width = rng.uniform(0.3, 0.65) * rng.uniform(0.8, 1.3, 3)
    values = np.log(1 + rng.uniform(1, 3) * bump(rng.normal(0, 0.12, 3), width))
    for _ in range(rng.randint(3)):
        side = rng.standard_normal(3)
        values -= rng.uniform(0.1, 0.4) * bump(0.8 * side / np.linalg.norm(side), 0.35)
    return values

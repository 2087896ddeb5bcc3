"""Fields with a physical cause: receive arrays, and the central brightening of 7 T.

Lengths here are in units of the object's largest radius, with the origin at its middle.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor

from mbfc.numerics.masks import bounding_box
from mbfc.numerics.separable import contract, marginals
from mbfc.numerics.spline import spline_basis

_SPANS = 15  # The physics is evaluated on a lattice, and a cubic spline carries it to the voxels.
_WIRE_SEGMENTS = 10  # Each loop is taken as this many straight pieces.
_LOOP_COUNTS = (1, 2, 4, 8, 12, 16, 24, 32)
_GOLDEN_ANGLE_IN_PI = 3 - np.sqrt(5)  # Turning by this spreads points evenly over a sphere.
_THINNEST = 0.6  # A slice or a slab is part of an object that is at least this thick.


def physical_log_field(
    kind: str, mask: Tensor, spacing: Sequence[float], rng: RandomState
) -> Tensor:
    """Draw the logarithm of a field around an object. Its strength is left to the caller.

    Args:
        kind: ``"coil"`` or ``"7t"``.
        mask: The object, with two or three axes. The result has its shape.
        spacing: The voxel size along each axis.
        rng: The only source of randomness.
    """
    box = bounding_box(marginals(mask.float()))
    radii = np.array([(high - low) * spacing[axis] / 2 for axis, (low, high) in enumerate(box)])
    largest_radius = max(radii[axis] for axis in range(mask.ndim) if mask.shape[axis] > 1)

    lattice_axes, bases = [], []
    for length, voxel_size, (low, high) in zip(mask.shape, spacing, box, strict=True):
        control_points = np.arange(-1, _SPANS + 2) * (length - 1) / _SPANS  # As voxel indices.
        lattice_axes.append((control_points - (low + high) / 2) * voxel_size / largest_radius)
        bases.append(spline_basis(torch.linspace(0, _SPANS, length), _SPANS))
    proportions = radii / largest_radius
    if mask.ndim == 2:  # The image is the middle slice of a round object.
        lattice_axes.append(np.zeros(1))
        proportions = np.append(proportions, 1)
    proportions = proportions.clip(_THINNEST, 1)
    points = np.stack(np.meshgrid(*lattice_axes, indexing="ij"), -1).reshape(-1, 3)

    log_field = _receive_array(points, proportions, rng)
    if kind == "7t":
        array_share = rng.uniform(0, 0.6)
        log_field = array_share * log_field + _central_brightening(points / proportions, rng)
    lattice = torch.from_numpy(log_field).float().view([_SPANS + 3] * mask.ndim)
    return contract(lattice, bases)


def _receive_array(points: np.ndarray, proportions: np.ndarray, rng: RandomState) -> np.ndarray:
    """Return the log sensitivity at ``(n, 3)`` points: the root sum of squares of some loops."""
    count = rng.choice(_LOOP_COUNTS)
    rotation, normals = _loop_directions(count, rng)
    wires, currents = _loop_wires(normals, proportions, rng)
    flux = _magnetic_flux(points, wires, currents)
    main_field = torch.from_numpy(rotation[rng.choice([0, 2])]).float()
    # Flux along the scanner's main field receives next to nothing.
    power = (flux**2).sum(-1) - 0.95 * (flux @ main_field) ** 2
    gains = rng.lognormal(0, 0.3, count)
    return 0.5 * np.log(gains @ power.numpy())


def _loop_directions(count: int, rng: RandomState) -> tuple[np.ndarray, np.ndarray]:
    """Place loops on a helmet, on a ring, or on a patch beside the object.

    Returns:
        The array's random rotation, ``(3, 3)``, and the direction of each loop from the middle of
        the object, ``(count, 3)``.
    """
    index = np.arange(count)
    surrounds = count > 4
    lowest = rng.uniform(-0.7, 0.0) if surrounds else rng.uniform(0, 0.7)
    is_ring = surrounds and rng.rand() < 0.35
    if is_ring:
        stagger = 0.3 if count > 8 else 0.0  # Many loops make two rings.
        height = stagger * (-1.0) ** index
        angle = index * 2 * np.pi / count
    else:
        height = 1 - (index + 0.5) / count * (1 - lowest)
        angle = index * np.pi * _GOLDEN_ANGLE_IN_PI
    across = np.sqrt(1 - height**2)
    directions = np.stack([across * np.cos(angle), across * np.sin(angle), height], 1)
    rotation, _ = np.linalg.qr(rng.standard_normal((3, 3)))
    return rotation, directions @ rotation


def _loop_wires(
    normals: np.ndarray, proportions: np.ndarray, rng: RandomState
) -> tuple[Tensor, Tensor]:
    """Return the place and the direction of each piece of wire, both ``(loops, segments, 3)``."""
    distance = rng.uniform(1.2, 1.6)
    centres = normals * proportions * distance + rng.normal(0, 0.07, 3)
    # Two unit vectors in the plane of each loop.
    first_axis = np.cross(normals, rng.standard_normal(3))
    first_axis /= np.linalg.norm(first_axis, axis=1, keepdims=True)
    second_axis = np.cross(normals, first_axis)
    radius = np.clip(1.7 / np.sqrt(len(normals)), 0.3, 0.8) * rng.uniform(0.8, 1.2)
    angle = np.arange(_WIRE_SEGMENTS)[:, None, None] * 2 * np.pi / _WIRE_SEGMENTS
    wires = centres + radius * (np.cos(angle) * first_axis + np.sin(angle) * second_axis)
    currents = np.cos(angle) * second_axis - np.sin(angle) * first_axis
    return (
        torch.from_numpy(wires).float().transpose(0, 1),
        torch.from_numpy(currents).float().transpose(0, 1),
    )


def _magnetic_flux(points: np.ndarray, wires: Tensor, currents: Tensor) -> Tensor:
    """Return each loop's flux at each point, ``(loops, points, 3)``, by Biot and Savart's law.

    That is the sum over the segments of ``cross(current, point - wire) / distance³``. The cross
    product is split in two, so that each sum is a matrix product.
    """
    places = torch.from_numpy(points).float()[None]
    squared_distance = torch.cdist(places, wires.contiguous()) ** 2
    falloff = (squared_distance + 0.02).rsqrt() ** 3  # Softened, to stay finite at the wire.
    flux = torch.linalg.cross(falloff @ currents, places)
    flux -= falloff @ torch.linalg.cross(currents, wires)
    return flux


def _central_brightening(points: np.ndarray, rng: RandomState) -> np.ndarray:
    """Return a log field with a bright middle, and up to two dim patches where waves cancel."""

    def bump(centre: np.ndarray, width: np.ndarray | float) -> np.ndarray:
        return np.exp(-0.5 * (((points - centre) / width) ** 2).sum(1))

    widths = rng.uniform(0.3, 0.65) * rng.uniform(0.8, 1.3, 3)
    height = rng.uniform(1, 3)
    centre = rng.normal(0, 0.12, 3)
    log_field = np.log(1 + height * bump(centre, widths))
    for _ in range(rng.randint(3)):
        side = rng.standard_normal(3)
        depth = rng.uniform(0.1, 0.4)
        log_field -= depth * bump(0.8 * side / np.linalg.norm(side), 0.35)
    return log_field

"""The fields that training adds: of coils, of slabs and of stitched stations."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor

from mbfc.numerics.masks import bounding_box
from mbfc.numerics.separable import marginals
from mbfc.simulation.coils import physical_log_field
from mbfc.simulation.fields import gaussian_pattern
from mbfc.simulation.measured import stretched_over

_KINDS = {"coil": 0.47, "pads": 0.11, "7t": 0.12, "smooth": 0.21, "measured": 0.09}
_STRONGEST = 3.5  # No log field goes beyond this.
_PAD_SAMPLES = 24


def random_shading(
    mask: Tensor, spacing: Sequence[float], rng: RandomState, measured: Sequence[Tensor]
) -> Tensor:
    """Draw a log field for the object in ``mask``. ``measured`` are cubes of real ones."""
    box = bounding_box(marginals(mask.float()))
    sides = np.array([(high - low) * s for (low, high), s in zip(box, spacing, strict=True)])
    shortest, middle, longest = np.sort(sides)
    kind = rng.choice(list(_KINDS), p=list(_KINDS.values()))
    mild = rng.rand() < (0.65 if kind == "smooth" else 0.12)
    strength = rng.uniform(0.035, 0.12) if mild else rng.uniform(0.12, 0.38)
    strength *= 1.6 if kind in ("coil", "pads") and rng.rand() < 0.15 else 1

    def draw() -> Tensor:
        if kind == "pads":
            return _standard(stretched_over(_pads(sides / middle, rng), mask), mask)
        if kind == "measured" and measured:
            cube = measured[rng.randint(len(measured))].permute(*rng.permutation(3).tolist())
            cube = cube.flip([axis for axis in range(3) if rng.rand() < 0.5])
            cube = cube + rng.uniform(0, 0.6) * cube.std() * gaussian_pattern(cube.shape, rng, 1.0)
            return _standard(stretched_over(cube, mask), mask)
        if kind in ("coil", "7t"):  # A coil is often as long or as flat as what it is made for.
            sizes = spacing * (middle / sides) ** (
                rng.choice([0, 0.5, 1]) * (np.array(mask.shape) > 5)
            )
            return _standard(physical_log_field(kind, mask, sizes.tolist(), rng), mask)
        return _standard(gaussian_pattern(mask.shape, rng, rng.uniform(0.35, 1.2)), mask)

    field = strength * draw()
    if longest > 2.1 * middle and rng.rand() < 0.6:
        axis = int(sides.argmax())
        profile, station = _stations(mask.shape[axis], longest / middle, rng)
        field = field * rng.uniform(0, 1) + _along(profile, axis)
        if rng.rand() < 0.5:  # Each station also has a tilt of its own.
            for other in {0, 1, 2} - {axis}:
                tilts = torch.from_numpy(rng.normal(0, rng.uniform(0, 0.12), 8)).float()[station]
                field = field + _along(tilts, axis) * _along(
                    torch.linspace(-1, 1, mask.shape[other]), other
                )
    elif min(mask.shape) > 5 and rng.rand() < (0.55 if shortest < 0.4 * middle else 0.05):
        axis = int(sides.argmin())  # The excitation falls off towards the ends of a slab.
        place = (torch.linspace(-1, 1, mask.shape[axis]) - rng.normal(0, 0.05)).abs()
        profile = -rng.uniform(0.15, 0.8) * place ** rng.uniform(
            2, 7 if shortest < 0.4 * middle else 4
        )
        field = field * rng.uniform(0.2, 1) + _along(profile, axis)
    return (field - field[mask].mean()).clamp(-_STRONGEST, _STRONGEST)


def _standard(pattern: Tensor, mask: Tensor) -> Tensor:
    inside = pattern[mask]
    return (pattern - inside.mean()) / inside.std().clamp(min=1e-6)


def _along(profile: Tensor, axis: int) -> Tensor:
    return profile.view(-1, *[1] * (2 - axis))


def _pads(sides: np.ndarray, rng: RandomState) -> Tensor:
    """Rows of loops on one or more faces of the object, as in a spine or a body array."""
    reach = np.maximum(sides, 0.6) / 2
    radius, faces = (
        rng.uniform(0.15, 0.5),
        rng.permutation([a for a in range(3) if a != sides.argmax()]),
    )
    centres = []
    for axis, sign in [(faces[0], 1), (faces[0], -1), (faces[1], 1), (faces[1], -1)][
        : rng.choice([1, 1, 2, 2, 4])
    ]:
        cover = reach * rng.uniform(0.2, 1, 3)
        rows = [np.linspace(-c, c, min(int(c / radius), 9) + 1) * (c > radius) for c in cover]
        rows[axis] = np.array([sign * (reach[axis] + rng.uniform(0.03, 0.3))])
        centres.append(np.stack(np.meshgrid(*rows), -1).reshape(-1, 3) + rng.normal(0, 0.05, 3))
    loops = torch.from_numpy(np.concatenate(centres)).float()
    axes = [torch.linspace(-0.55, 0.55, _PAD_SAMPLES) * float(side) for side in sides]
    falloff = (torch.cdist(torch.cartesian_prod(*axes), loops) ** 2 + radius**2) ** -3
    power = falloff @ torch.from_numpy(rng.lognormal(0, 0.4, len(loops))).float()
    cube = power.log().view([_PAD_SAMPLES] * 3)
    return cube.flip([axis for axis in range(3) if rng.rand() < 0.5])


def _stations(length: int, ratio: float, rng: RandomState) -> tuple[Tensor, Tensor]:
    """Return the log profile of a stitched scan, and the station of each slice."""
    count = int(np.clip(round(ratio * rng.uniform(0.7, 1.5)), 2, 8))
    edges = np.cumsum([0, *rng.uniform(0.85, 1.15, count)])
    place = (np.arange(length) + 0.5) / length * edges[-1]
    station = np.searchsorted(edges, place) - 1
    within = 2 * (place - edges[station]) / np.diff(edges)[station] - 1

    def each(mean: float, spread: float) -> np.ndarray:
        return rng.normal(mean, rng.uniform(0, spread), count)[station]

    bowl = (
        np.abs(within) ** rng.uniform(1.8, 4)
        if rng.rand() < 0.6
        else np.sin(np.pi / 2 * within) ** 2
    )
    profile = each(0, 0.25) + each(0, 0.15) * within - each(rng.uniform(0, 0.8), 0.15) * bowl
    blend = np.exp(-0.5 * ((place[:, None] - place) / rng.choice([1e-3, 0.03, 0.08])) ** 2)
    return torch.from_numpy(blend @ profile / blend.sum(1)).float(), torch.from_numpy(station)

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

_SHARES = {"coil": 0.47, "pads": 0.11, "7t": 0.12, "smooth": 0.21, "measured": 0.09}
_STRONGEST = 3.5  # No log field goes beyond this.
_PAD_SAMPLES = 24  # The field of surface pads is computed on a cube with so many to a side.
_MOST_STATIONS = 8


def object_sides(mask: Tensor, spacing: Sequence[float]) -> np.ndarray:
    """Return the sides of the box around a mask, in mm."""
    box = bounding_box(marginals(mask.float()))
    return np.array([(high - low) * size for (low, high), size in zip(box, spacing, strict=True)])


def random_log_field(
    mask: Tensor,
    spacing: Sequence[float],
    rng: RandomState,
    measured: Sequence[Tensor],
    *,
    slab_profile: bool = True,
) -> Tensor:
    """Draw a log field with a mean of 0 in ``mask``. ``measured`` are cubes of real ones."""
    sides = object_sides(mask, spacing)
    shortest, middle, longest = np.sort(sides)
    kind = rng.choice(list(_SHARES), p=list(_SHARES.values()))
    is_mild = rng.rand() < (0.65 if kind == "smooth" else 0.12)
    strength = rng.uniform(0.035, 0.12) if is_mild else rng.uniform(0.12, 0.38)
    if kind in ("coil", "pads") and rng.rand() < 0.15:
        strength *= 1.6
    pattern = _pattern(kind, mask, spacing, rng, measured)
    inside = pattern[mask]
    log_field = strength * ((pattern - inside.mean()) / inside.std().clamp(min=1e-6))

    is_thin = shortest < 0.4 * middle
    if longest > 2.1 * middle and rng.rand() < 0.6:
        log_field = _with_stations(log_field, int(sides.argmax()), longest / middle, rng)
    elif slab_profile and min(mask.shape) > 5 and rng.rand() < (0.55 if is_thin else 0.05):
        log_field = _with_slab_profile(log_field, int(sides.argmin()), rng, is_thin=is_thin)
    return (log_field - log_field[mask].mean()).clamp(-_STRONGEST, _STRONGEST)


def _pattern(
    kind: str, mask: Tensor, spacing: Sequence[float], rng: RandomState, measured: Sequence[Tensor]
) -> Tensor:
    """Draw the shape of a log field, at any strength."""
    sides = object_sides(mask, spacing)
    middle = np.median(sides)
    if kind == "pads":
        return stretched_over(_pads(sides / middle, rng), mask)
    if kind == "measured" and measured:
        cube = measured[rng.randint(len(measured))].permute(*rng.permutation(3).tolist())
        cube = _flipped(cube, rng)
        cube = cube + rng.uniform(0, 0.6) * cube.std() * gaussian_pattern(cube.shape, rng, 1.0)
        return stretched_over(cube, mask)
    if kind in ("coil", "7t"):
        # A coil is often as long or as flat as what it is made for. With a power of 1, the
        # simulation takes the object for a cube, and so stretches the coil with it.
        powers = np.where(np.array(mask.shape) > 5, rng.choice([0, 0.5, 1]), 0)
        return physical_log_field(kind, mask, (spacing * (middle / sides) ** powers).tolist(), rng)
    return gaussian_pattern(mask.shape, rng, rng.uniform(0.35, 1.2))


def _flipped(cube: Tensor, rng: RandomState) -> Tensor:
    return cube.flip([axis for axis in range(3) if rng.rand() < 0.5])


def _along(profile: Tensor, axis: int) -> Tensor:
    """Shape a value per slice so that it broadcasts over a volume."""
    return profile.view(-1, *[1] * (2 - axis))


def _pads(sides: np.ndarray, rng: RandomState) -> Tensor:
    """Simulate rows of loops on one or more faces of the object, as in a spine or a body array."""
    half_sides = np.maximum(sides, 0.6) / 2
    radius = rng.uniform(0.15, 0.5)
    first, second = rng.permutation([axis for axis in range(3) if axis != sides.argmax()])
    faces = [(first, 1), (first, -1), (second, 1), (second, -1)]
    centres = []
    for axis, sign in faces[: rng.choice([1, 1, 2, 2, 4])]:
        rows = [_row_of_loops(reach, radius) for reach in half_sides * rng.uniform(0.2, 1, 3)]
        rows[axis] = np.array([sign * (half_sides[axis] + rng.uniform(0.03, 0.3))])
        centres.append(np.stack(np.meshgrid(*rows), -1).reshape(-1, 3) + rng.normal(0, 0.05, 3))
    loops = torch.from_numpy(np.concatenate(centres)).float()
    samples = [torch.linspace(-0.55, 0.55, _PAD_SAMPLES) * float(side) for side in sides]
    # The square of a loop's field falls with the sixth power of distance. The squares add up.
    squares = (torch.cdist(torch.cartesian_prod(*samples), loops) ** 2 + radius**2) ** -3
    power = squares @ torch.from_numpy(rng.lognormal(0, 0.4, len(loops))).float()
    return _flipped(power.log().view([_PAD_SAMPLES] * 3), rng)


def _row_of_loops(reach: float, radius: float) -> np.ndarray:
    """Return the centres of up to ten loops between ``-reach`` and ``reach``."""
    if reach <= radius:
        return np.zeros(1)
    return np.linspace(-reach, reach, min(int(reach / radius), 9) + 1)


def _with_slab_profile(log_field: Tensor, axis: int, rng: RandomState, *, is_thin: bool) -> Tensor:
    """Add the fall of the excitation towards the ends of a slab."""
    distance = (torch.linspace(-1, 1, log_field.shape[axis]) - rng.normal(0, 0.05)).abs()
    profile = -rng.uniform(0.15, 0.8) * distance ** rng.uniform(2, 7 if is_thin else 4)
    return log_field * rng.uniform(0.2, 1) + _along(profile, axis)


def _with_stations(log_field: Tensor, axis: int, elongation: float, rng: RandomState) -> Tensor:
    """Add the seams of a scan that was stitched from stations along an axis."""
    profile, station_of_slice = _station_profile(log_field.shape[axis], elongation, rng)
    log_field = log_field * rng.uniform(0, 1) + _along(profile, axis)
    if rng.rand() < 0.5:  # Each station also has a tilt of its own.
        for across in sorted({0, 1, 2} - {axis}):
            tilts = torch.from_numpy(rng.normal(0, rng.uniform(0, 0.12), _MOST_STATIONS)).float()
            ramp = torch.linspace(-1, 1, log_field.shape[across])
            log_field = log_field + _along(tilts[station_of_slice], axis) * _along(ramp, across)
    return log_field


def _station_profile(length: int, elongation: float, rng: RandomState) -> tuple[Tensor, Tensor]:
    """Return the log profile of a stitched scan, and the station of each slice."""
    count = int(np.clip(round(elongation * rng.uniform(0.7, 1.5)), 2, _MOST_STATIONS))
    edges = np.cumsum([0, *rng.uniform(0.85, 1.15, count)])
    position = (np.arange(length) + 0.5) / length * edges[-1]
    station = np.searchsorted(edges, position) - 1
    within = 2 * (position - edges[station]) / np.diff(edges)[station] - 1  # From -1 to 1.

    def per_station(mean: float, widest_spread: float) -> np.ndarray:
        return rng.normal(mean, rng.uniform(0, widest_spread), count)[station]

    if rng.rand() < 0.6:
        dimming = np.abs(within) ** rng.uniform(1.8, 4)
    else:
        dimming = np.sin(np.pi / 2 * within) ** 2
    gain, slope = per_station(0, 0.25), per_station(0, 0.15)
    profile = gain + slope * within - per_station(rng.uniform(0, 0.8), 0.15) * dimming
    seam_width = rng.choice([1e-3, 0.03, 0.08])
    blend = np.exp(-0.5 * ((position[:, None] - position) / seam_width) ** 2)
    return torch.from_numpy(blend @ profile / blend.sum(1)).float(), torch.from_numpy(station)

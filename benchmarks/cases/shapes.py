"""Simulated objects that are long, stitched, thin or noisy. Training uses none of this code."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor

from benchmarks.cases.base import (
    Case,
    known_field_case,
    scaled_field,
    simulate_scan,
    unit_coordinates,
)
from benchmarks.cases.heads import NOISE, Head, head_paths
from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.simulation.fields import gaussian_pattern

_SUBJECTS = 4
_BODY_SHAPE = (72, 48, 336)  # Seven times as long as it is deep.
_BODY_AFFINE = np.diag([5.0, 5, 5, 1])
_STATIONS = 5  # Positions of the table, whose scans are stitched into one.
_SLAB_SLICES = 12
_HEAVY_NOISE = 0.1


def shape_cases(data: Path, split: str) -> Iterator[Case]:
    """Yield a long body, the same body stitched, a thin slab of a head, and a noisy head."""
    for number, path in enumerate(head_paths(data, split)[:_SUBJECTS]):
        rng = RandomState([13, split == "test", number])
        yield from _body_cases(f"body {number}", rng)
        head = Head.read(path)
        clean, brightness = head.clean("t1w" if number % 2 == 0 else "t2w", rng)
        yield _slab_case(head, clean, brightness, rng)
        yield _noisy_case(head, clean, brightness, rng)


def _body_cases(subject: str, rng: RandomState) -> Iterator[Case]:
    clean, region = _random_body(rng)
    patterns = {
        "long_body": gaussian_pattern(_BODY_SHAPE, rng, 0.6),
        "stitched_body": _stitched_pattern(rng),
    }
    for metric, pattern in patterns.items():
        field = scaled_field(pattern, region, 0.18)
        yield known_field_case(
            subject,
            metric,
            metrics=[metric],
            image=simulate_scan(clean, field, 0.015, rng),
            affine=_BODY_AFFINE,
            field=field,
            region=region,
        )


def _random_body(rng: RandomState) -> tuple[Tensor, Tensor]:
    """Return muscle with a rim of fat, organs and a spine, and the mask of it all."""
    fat, muscle, bone = 1.0, 0.45, 0.2
    x, y, z = unit_coordinates(_BODY_SHAPE)
    half_width = 0.82 + 0.12 * (4 * z + rng.uniform(0, 6)).sin()
    radius = torch.hypot(x / half_width, y / 0.92)
    image = torch.where(radius > 0.84, fat, muscle)
    for _ in range(30):
        centre = rng.uniform([-0.5, -0.5, -1], [0.5, 0.5, 1])
        size = rng.uniform(0.15, 0.4, 3) / [1, 1, 4]  # A unit along z is much longer.
        squared_distance = sum(
            ((position - centre[axis]) / size[axis]) ** 2 for axis, position in enumerate((x, y, z))
        )
        organ = (squared_distance < 1) & (radius < 0.8)
        image[organ] = rng.choice([0.25, 0.62, 0.8])
    spine = torch.hypot(x / 0.1, (y + 0.55) / 0.15) < 1
    image[spine] = bone
    return gaussian_smooth(image * (radius < 1), [0.5] * 3), radius < 0.97


def _stitched_pattern(rng: RandomState) -> Tensor:
    """Draw a log field with hard seams. Each station has a gain, a tilt and dim ends."""
    x, y, z = unit_coordinates(_BODY_SHAPE)
    position = (z + 1) / 2 * (_STATIONS - 1e-4)
    station, within_station = position.long(), 2 * position.frac() - 1

    def per_station(mean: float, spread: float) -> Tensor:
        return torch.from_numpy(rng.normal(mean, spread, _STATIONS)).float()[station]

    gain = per_station(0, 0.1)
    dimming = per_station(0.55, 0.1)
    tilt_x = per_station(0, 0.05)
    tilt_y = per_station(0.1, 0.05)
    return gain - dimming * within_station**2 + tilt_x * x + tilt_y * y


def _slab_case(head: Head, clean: Tensor, brightness: float, rng: RandomState) -> Case:
    """Cut slices from the middle of the brain, and dim the outer ones as a slab's profile does."""
    middle = int(head.brain.nonzero()[:, 2].float().mean())
    slab = np.s_[..., middle : middle + _SLAB_SLICES]
    profile = -0.45 * torch.linspace(-1, 1, _SLAB_SLICES).abs() ** rng.uniform(2, 4)
    pattern = 0.4 * head.field("array", rng)[slab].log() + profile
    field = scaled_field(pattern, head.brain[slab], 0.17)
    return known_field_case(
        head.name,
        "slab",
        metrics=["slab"],
        image=simulate_scan(clean[slab], field, NOISE * brightness, rng),
        affine=head.affine,
        field=field,
        region=head.brain[slab],
    )


def _noisy_case(head: Head, clean: Tensor, brightness: float, rng: RandomState) -> Case:
    field = head.field("mild", rng)
    return known_field_case(
        head.name,
        "noisy",
        metrics=["noisy_head"],
        image=simulate_scan(clean, field, _HEAVY_NOISE * brightness, rng),
        affine=head.affine,
        field=field,
        region=head.brain,
    )

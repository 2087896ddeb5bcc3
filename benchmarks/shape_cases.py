"""Simulated objects that are long, thin, stitched or noisy. Training uses none of this code."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from cases import Case, Head, head_paths, known_case, scaled_field
from numpy.random import RandomState
from torch import Tensor

from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.simulation.fields import gaussian_pattern
from mbfc.simulation.synthesis import add_rician_noise

_BODY = (72, 48, 336)  # At 5 mm: seven times as long as it is deep.
_STATIONS = 5


def _axes(shape: tuple[int, ...]) -> tuple[Tensor, ...]:
    return torch.meshgrid([torch.linspace(-1, 1, n) for n in shape], indexing="ij")


def _body(rng: RandomState) -> tuple[Tensor, Tensor]:
    """Return muscle with a rim of fat, a spine and organs, and the mask of it all."""
    x, y, z = _axes(_BODY)
    radius = torch.hypot(x / (0.82 + 0.12 * (4 * z + rng.uniform(0, 6)).sin()), y / 0.92)
    image = torch.where(radius > 0.84, 1.0, 0.45)
    for _ in range(30):
        centre, size = rng.uniform([-0.5, -0.5, -1], [0.5, 0.5, 1]), rng.uniform(0.15, 0.4, 3)
        size[2] /= 4
        organ = sum(((a - c) / s) ** 2 for a, c, s in zip((x, y, z), centre, size, strict=True))
        image[(organ < 1) & (radius < 0.8)] = rng.choice([0.25, 0.62, 0.8])
    image[torch.hypot(x / 0.1, (y + 0.55) / 0.15) < 1] = 0.2
    return gaussian_smooth(image * (radius < 1), [0.5] * 3), radius < 0.97


def _stitched(rng: RandomState) -> Tensor:
    """Each station has its own gain and tilt, and dims towards its ends. The seams are hard."""
    x, y, z = _axes(_BODY)
    place = (z + 1) / 2 * (_STATIONS - 1e-4)
    gain, dim, right, front = (
        torch.from_numpy(rng.normal(mean, spread, _STATIONS)).float()[place.long()]
        for mean, spread in ((0, 0.1), (0.55, 0.1), (0, 0.05), (0.1, 0.05))
    )
    return gain - dim * (2 * place.frac() - 1) ** 2 + right * x + front * y


def shape_cases(data: Path, split: str) -> Iterator[Case]:
    """A long body, the same in stations, a slab of 12 slices, and a head with 10 % noise."""
    for number, head in enumerate(map(Head.read, head_paths(data, split)[:4])):
        rng = RandomState([13, split == "test", number])
        body, inside = _body(rng)
        patterns = {"long": gaussian_pattern(_BODY, rng, 0.6), "stations": _stitched(rng)}
        for name, pattern in patterns.items():
            field = scaled_field(pattern, inside, 0.18)
            image = 1000 * add_rician_noise(body * field, 0.015, rng)
            yield known_case(
                f"body {number}", name, [name], image, np.diag([5.0, 5, 5, 1]), field, inside
            )

        clean, bright = head.clean(("t1w", "t2w")[number % 2], rng)
        middle = int(head.brain.nonzero()[:, 2].float().mean())
        cut = np.s_[..., middle : middle + 12]
        profile = -0.45 * torch.linspace(-1, 1, 12).abs() ** rng.uniform(2, 4)
        field = scaled_field(
            0.4 * head.field("array", rng)[cut].log() + profile, head.brain[cut], 0.17
        )
        image = 1000 * add_rician_noise(clean[cut] * field, 0.02 * bright, rng)
        yield known_case(head.name, "slab", ["slab"], image, head.affine, field, head.brain[cut])

        field = head.field("mild", rng)
        image = 1000 * add_rician_noise(clean * field, 0.1 * bright, rng)
        yield known_case(head.name, "noisy", ["noisy"], image, head.affine, field, head.brain)

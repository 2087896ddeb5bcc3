"""Non-medical pictures: random patches of even brightness, in 2D or 3D."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor

from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.simulation.fields import gaussian_pattern, log_uniform


def random_outline(shape: Sequence[int], rng: RandomState) -> Tensor:
    """Return a radius that reaches 1 at the rim of a lumpy ellipse."""
    axes = [
        (torch.linspace(-1, 1, n) - rng.normal(0, 0.08)) / rng.uniform(0.45, 1.0) for n in shape
    ]
    radius = torch.stack(torch.meshgrid(axes, indexing="ij")).square().sum(0).sqrt()
    return radius + rng.uniform(0.01, 0.1) * gaussian_pattern(shape, rng, rng.uniform(0.2, 0.5))


def random_scene(shape: Sequence[int], rng: RandomState) -> Tensor:
    """Draw an object on black: marbled materials, a few inclusions, and rings around the rim."""
    radius = random_outline(shape, rng)
    marble = gaussian_pattern(shape, rng, log_uniform(rng, 0.025, 0.12))
    marble = marble + rng.uniform(0, 1.2) * gaussian_pattern(shape, rng, rng.uniform(0.1, 0.3))
    marble = marble + rng.uniform(-1, 4) * (0.6 - radius)
    materials = rng.randint(2, 5)
    shades = rng.uniform(0.15, 1, materials)
    shades = np.sort(shades) if rng.rand() < 0.6 else shades
    cuts = torch.from_numpy(np.sort(rng.normal(-0.3, 0.8, materials - 1))).float()
    scene = torch.from_numpy(shades).float()[torch.bucketize(marble, cuts)]
    for _ in range(rng.randint(3)):
        patch = gaussian_pattern(shape, rng, rng.uniform(0.06, 0.25)) > rng.uniform(1, 2)
        scene[patch] = rng.uniform(0.05, 1.1)
    for edge in np.sort(rng.uniform(0.78, 1, rng.randint(5))):
        scene[radius > edge] = rng.uniform(0.05, 1.3)
    scene = scene * (1 + rng.uniform(0, 0.04) * gaussian_pattern(shape, rng, 0.03))
    return gaussian_smooth(scene * (radius < 1), [rng.uniform(0.3, 0.8)] * len(shape))


def textured_scene(shape: Sequence[int], rng: RandomState) -> Tensor:
    """Draw an object that is harder to tell from shading than :func:`random_scene`.

    A marbled core with soft borders, veins and faint blobs lies in rings, and often among clutter.
    """
    radius = random_outline(shape, rng) * rng.uniform(0.75, 1)
    scene, core = _marbled(radius, rng), radius
    if rng.rand() < 0.6:
        core = torch.maximum(radius, random_outline(shape, rng) * rng.uniform(0.9, 1.2))
    for edge in np.sort(rng.uniform(0.78, 1, rng.randint(5))):
        grain = rng.uniform(0, 0.4) * gaussian_pattern(shape, rng, log_uniform(rng, 0.02, 0.2))
        scene = torch.where(core > edge, log_uniform(rng, 0.08, 1.5) * grain.exp(), scene)
    scene = torch.where(core > 1, _clutter(shape, rng), scene)
    for length, most in ((0.015, 0.06), (0.04, 0.04), (0.12, 0.02)):
        scene = scene * (rng.uniform(0, most) * gaussian_pattern(shape, rng, length)).exp()
    return gaussian_smooth(scene * (radius < 1), [rng.uniform(0.3, 1.0)] * len(shape))


def _step(pattern: Tensor, level: float, rng: RandomState) -> Tensor:
    """Rise from 0 to 1 at ``level``, sharply or softly."""
    return ((pattern - level) / log_uniform(rng, 0.03, 0.4)).sigmoid()


def _marbled(radius: Tensor, rng: RandomState) -> Tensor:
    shape = radius.shape
    marble = gaussian_pattern(shape, rng, log_uniform(rng, 0.02, 0.12))
    if rng.rand() < 0.75:  # The level lines become veins.
        marble = 1.8 * marble.abs() - 1.3
    marble = marble + rng.uniform(0, 1.2) * gaussian_pattern(shape, rng, rng.uniform(0.1, 0.3))
    marble = marble + rng.uniform(-0.5, 5) * (0.6 - radius)
    shades = np.cumprod([rng.uniform(0.6, 1), *rng.uniform(0.35, 0.9, rng.randint(1, 4))])
    shades = [shades[::-1], shades, rng.permutation(shades)][rng.choice(3, p=[0.6, 0.2, 0.2])]
    scene = torch.full_like(radius, shades[0])
    for shade, cut in zip(shades[1:], np.sort(rng.normal(-0.4, 0.6, len(shades) - 1)), strict=True):
        scene = scene.lerp(torch.full_like(scene, shade), _step(marble, cut, rng))
    for _ in range(rng.randint(5)):
        blob = gaussian_pattern(shape, rng, rng.uniform(0.06, 0.2))
        faint = rng.rand() < 0.5
        shade = scene * np.exp(rng.normal(0, 0.18)) if faint else scene * 0 + rng.uniform(0.05, 1.1)
        scene = scene.lerp(shade, _step(2 * blob, rng.uniform(1.6, 4), rng))
    return scene


def _clutter(shape: Sequence[int], rng: RandomState) -> Tensor:
    scene = torch.full(tuple(shape), rng.uniform(0.15, 0.8))
    for _ in range(rng.randint(3, 8)):
        pattern = gaussian_pattern(shape, rng, log_uniform(rng, 0.02, 0.15))
        pattern = 1.3 - 2 * pattern.abs() if rng.rand() < 0.4 else pattern
        shade = torch.full_like(scene, log_uniform(rng, 0.05, 1.4))
        scene = scene.lerp(shade, _step(pattern, rng.uniform(0.6, 1.5), rng))
    return scene

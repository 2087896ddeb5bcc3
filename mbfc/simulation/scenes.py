"""Non-medical pictures in 2D or 3D, made of random patches of even brightness.

Networks train on these to learn what a field is without learning an anatomy. The ranges of the
random numbers were chosen for variety, and the shipped weights were trained with them.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor

from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.simulation.fields import gaussian_pattern, log_uniform

# The length of each layer of fine texture, and the most by which it varies the log brightness.
_TEXTURES = ((0.015, 0.06), (0.04, 0.04), (0.12, 0.02))


def random_outline(shape: Sequence[int], rng: RandomState) -> Tensor:
    """Return each voxel's radius in a lumpy ellipse: about 0 in the middle, and 1 at the rim."""
    coordinates = []
    for length in shape:
        centre = rng.normal(0, 0.08)
        half_width = rng.uniform(0.45, 1.0)
        coordinates.append((torch.linspace(-1, 1, length) - centre) / half_width)
    radius = torch.stack(torch.meshgrid(coordinates, indexing="ij")).square().sum(0).sqrt()
    lumpiness = rng.uniform(0.01, 0.1)
    return radius + lumpiness * gaussian_pattern(shape, rng, rng.uniform(0.2, 0.5))


def random_scene(shape: Sequence[int], rng: RandomState) -> Tensor:
    """Draw an object on black: marbled materials, a few inclusions, and rings around the rim."""
    radius = random_outline(shape, rng)

    # The value of this pattern decides each voxel's material.
    marble = gaussian_pattern(shape, rng, log_uniform(rng, 0.025, 0.12))
    marble = _add_broad_trends(marble, radius, (-1, 4), rng)
    materials = rng.randint(2, 5)
    shades = rng.uniform(0.15, 1, materials)
    if rng.rand() < 0.6:
        shades = np.sort(shades)
    levels = torch.from_numpy(np.sort(rng.normal(-0.3, 0.8, materials - 1))).float()
    scene = torch.from_numpy(shades).float()[torch.bucketize(marble, levels)]

    for _ in range(rng.randint(3)):
        inclusion = gaussian_pattern(shape, rng, rng.uniform(0.06, 0.25)) > rng.uniform(1, 2)
        scene[inclusion] = rng.uniform(0.05, 1.1)
    for inner_radius in _ring_radii(rng):
        scene[radius > inner_radius] = rng.uniform(0.05, 1.3)
    texture = rng.uniform(0, 0.04) * gaussian_pattern(shape, rng, 0.03)
    scene = scene * (1 + texture)
    blur = rng.uniform(0.3, 0.8)
    return gaussian_smooth(scene * (radius < 1), [blur] * len(shape))


def textured_scene(shape: Sequence[int], rng: RandomState) -> Tensor:
    """Draw an object that is harder to tell from shading than that of :func:`random_scene`.

    Its core is marbled, with soft borders, veins and faint blobs. Rings surround the core, and
    often clutter surrounds those, as a face surrounds a brain.
    """
    radius = random_outline(shape, rng) * rng.uniform(0.75, 1)
    scene = _marbled_core(radius, rng)
    core_radius = radius
    if rng.rand() < 0.6:  # The core fills only part of the object.
        core_radius = torch.maximum(radius, random_outline(shape, rng) * rng.uniform(0.9, 1.2))
    for inner_radius in _ring_radii(rng):
        grain = rng.uniform(0, 0.4) * gaussian_pattern(shape, rng, log_uniform(rng, 0.02, 0.2))
        ring = log_uniform(rng, 0.08, 1.5) * grain.exp()
        scene = torch.where(core_radius > inner_radius, ring, scene)
    scene = torch.where(core_radius > 1, _clutter(shape, rng), scene)
    for length, strongest in _TEXTURES:
        texture = rng.uniform(0, strongest) * gaussian_pattern(shape, rng, length)
        scene = scene * texture.exp()
    blur = rng.uniform(0.3, 1.0)
    return gaussian_smooth(scene * (radius < 1), [blur] * len(shape))


def _ring_radii(rng: RandomState) -> np.ndarray:
    """Draw the inner radii of up to four rings near the rim, from the inside out."""
    count = rng.randint(5)
    return np.sort(rng.uniform(0.78, 1, count))


def _add_broad_trends(
    marble: Tensor, radius: Tensor, radial_range: tuple[float, float], rng: RandomState
) -> Tensor:
    """Make some materials commoner in some regions, and in the middle or at the rim."""
    regional = rng.uniform(0, 1.2) * gaussian_pattern(marble.shape, rng, rng.uniform(0.1, 0.3))
    radial = rng.uniform(*radial_range) * (0.6 - radius)
    return marble + regional + radial


def _soft_step(pattern: Tensor, level: float, rng: RandomState) -> Tensor:
    """Rise from 0 to 1 where a pattern passes ``level``, with a random softness."""
    softness = log_uniform(rng, 0.03, 0.4)
    return ((pattern - level) / softness).sigmoid()


def _marbled_core(radius: Tensor, rng: RandomState) -> Tensor:
    """Draw two to four materials with soft borders, and some blobs."""
    shape = radius.shape
    marble = gaussian_pattern(shape, rng, log_uniform(rng, 0.02, 0.12))
    if rng.rand() < 0.75:  # The pattern's zeros become veins.
        marble = 1.8 * marble.abs() - 1.3
    marble = _add_broad_trends(marble, radius, (-0.5, 5), rng)

    brightest = rng.uniform(0.6, 1)
    ratios = rng.uniform(0.35, 0.9, rng.randint(1, 4))
    falling = np.cumprod([brightest, *ratios])
    orders = [falling[::-1], falling, rng.permutation(falling)]
    shades = orders[rng.choice(3, p=[0.6, 0.2, 0.2])]
    levels = np.sort(rng.normal(-0.4, 0.6, len(shades) - 1))
    scene = torch.full_like(radius, shades[0])
    for shade, level in zip(shades[1:], levels, strict=True):
        scene = scene.lerp(torch.full_like(scene, shade), _soft_step(marble, level, rng))

    for _ in range(rng.randint(5)):
        blob = gaussian_pattern(shape, rng, rng.uniform(0.06, 0.2))
        if rng.rand() < 0.5:  # A faint one, through which the materials still show.
            filling = scene * np.exp(rng.normal(0, 0.18))
        else:
            filling = torch.full_like(scene, rng.uniform(0.05, 1.1))
        scene = scene.lerp(filling, _soft_step(2 * blob, rng.uniform(1.6, 4), rng))
    return scene


def _clutter(shape: Sequence[int], rng: RandomState) -> Tensor:
    """Draw spots and strands of several shades over one another."""
    scene = torch.full(tuple(shape), rng.uniform(0.15, 0.8))
    for _ in range(rng.randint(3, 8)):
        pattern = gaussian_pattern(shape, rng, log_uniform(rng, 0.02, 0.15))
        if rng.rand() < 0.4:  # The pattern's zeros become strands.
            pattern = 1.3 - 2 * pattern.abs()
        shade = torch.full_like(scene, log_uniform(rng, 0.05, 1.4))
        scene = scene.lerp(shade, _soft_step(pattern, rng.uniform(0.6, 1.5), rng))
    return scene

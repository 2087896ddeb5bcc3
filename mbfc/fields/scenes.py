"""Non-medical pictures: random patches of even brightness, in 2D or 3D."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor

from mbfc.fields.generators import gaussian_pattern
from mbfc.fields.smoothing import gaussian_smooth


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
    marble = gaussian_pattern(shape, rng, np.exp(rng.uniform(np.log(0.025), np.log(0.12))))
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

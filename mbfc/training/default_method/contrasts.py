"""Giving real anatomy another contrast, so that a few people stand for many kinds of scan."""

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor

from mbfc.numerics.masks import quantile
from mbfc.simulation.fields import log_uniform
from mbfc.simulation.synthesis import CONTRASTS, TISSUES, tissue_intensities
from mbfc.training.default_method.anatomy import GREY, WHITE


def ct_as_mri(hounsfield: Tensor, rng: RandomState) -> Tensor:
    """Map Hounsfield units to the shades of some MRI contrast."""
    fat, soft_tissue = rng.uniform(0.1, 1), rng.uniform(0.2, 0.9)
    if rng.rand() < 0.25:
        if rng.rand() < 0.6:  # Fat is suppressed.
            fat = rng.uniform(0.03, 0.15)
        else:  # Water is.
            fat, soft_tissue = 1, rng.uniform(0.03, 0.15)
    fat_slope, soft_slope = rng.lognormal(0, rng.choice([0.02, 0.1, 0.3]), 2)
    water = rng.uniform(0.1, 1)
    if rng.rand() >= 0.35:  # Most voxels with water's density are a mixture of fat and muscle.
        water = soft_tissue + 0.25 * rng.rand() * (fat - soft_tissue)
    shades = {
        -1000: 0,  # Air.
        -750: rng.uniform(0, 0.15),  # Lung.
        -170: fat * fat_slope,
        -60: fat,
        5: water,
        35: soft_tissue,
        85: soft_tissue * soft_slope,
        250: rng.uniform(0.1, 0.9),  # Marrow.
        750: rng.uniform(0, 0.3),  # Dense bone.
    }
    image = np.interp(hounsfield.numpy(), list(shades), list(shades.values()))
    return torch.from_numpy(image).float()


def remapped(values: Tensor, inside: Tensor, rng: RandomState) -> Tensor:
    """Turn a quantitative map into another one, by a curve that need not be monotone."""
    median = float(quantile(values[inside].abs(), 0.5)) + 1e-6
    values = (values / median).clamp(0.02, rng.uniform(3, 8))
    draw = rng.rand()
    if draw < 0.6:
        values = values ** rng.choice([1, rng.uniform(0.4, 1.4)])
    elif draw < 0.85:
        values = 1 / (values + rng.uniform(0.2, 2))
    else:
        knots = np.log([0.1, 0.4, 0.8, 1.3, 2.2, 5])
        curve = np.cumsum(rng.normal(0, 0.35, len(knots)))
        values = torch.from_numpy(np.interp(values.log().numpy(), knots, curve)).float().exp()
    return values * inside


def recast(head: Tensor, tissue: Tensor, brain: Tensor, rng: RandomState) -> Tensor:
    """Give a corrected T1-weighted head another contrast, and keep its real texture.

    Each shade takes what is left of the old field by a power of its own. That is then no field, but
    the kind of slow change that real tissues have. ``brain`` is the brain's share of each voxel.
    """
    levels = (head / head[tissue == WHITE].median().clamp(min=1e-12)).numpy()
    grey_level = float(np.clip(np.median(levels[tissue.numpy() == GREY]), 0.45, 0.85))
    shades = tissue_intensities(rng.choice(CONTRASTS), rng, jitter=0.12)
    fluid, grey, white = (float(shades[TISSUES.index(name)]) for name in ("csf", "grey", "white"))
    if rng.rand() < 0.4:  # As in diffusion, and in maps of it.
        grey = white * rng.lognormal(0.05, 0.2)
        fluid = white * log_uniform(rng, 2, 4) ** rng.choice([1, 1, -1])
    in_brain = np.interp(
        levels,
        [0, 0.35 * grey_level, grey_level, 1, 1.6],
        [fluid, fluid, grey, white, white * rng.lognormal(0, 0.4)],
    )
    muscle, fat = white * rng.lognormal([-0.4, 0.1], [0.4, 0.7])
    outside = np.interp(levels, [0, 0.5, 1.3, 3], [0, muscle, fat, fat * rng.uniform(1, 2)])
    return torch.from_numpy(outside).float().lerp(torch.from_numpy(in_brain).float(), brain)

"""Changes to a head's tissues: their contrast, the scalp, and tumours.

Each acts on an image without a field, which is scaled so that bright brain tissue is near 1.
"""

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor

from mbfc.numerics.separable import as_axis
from mbfc.simulation.fields import gaussian_pattern, log_uniform
from mbfc.training.any_head.head import Head
from mbfc.training.default_method.anatomy import GREY, WHITE
from mbfc.training.default_method.contrasts import recast

# In a T1-weighted brain whose white matter is at 1, grey matter lies between these levels.
_DARKEST_GREY, _BRIGHTEST_GREY = 0.45, 0.8


def other_weighting(even: Tensor, brain: Tensor, rng: RandomState) -> Tensor:
    """Turn a T1-weighted head into one of another contrast, such as T2w or FLAIR."""
    tissue = GREY * (even > _DARKEST_GREY).byte()
    tissue[even > _BRIGHTEST_GREY] = WHITE
    tissue *= brain > 0.5
    has_both = (tissue == GREY).any() and (tissue == WHITE).any()
    return recast(even, tissue, brain, rng) if has_both else even


def other_contrast(even: Tensor, rng: RandomState) -> Tensor:
    """Move the tissues nearer together, as a spin echo does, or farther apart."""
    power = log_uniform(rng, 0.35, 1.4)
    air = 0.15  # Darker voxels are only scaled, or a low power would turn noise into tissue.
    return even * even.clamp(min=air) ** (power - 1)


def other_scalp(even: Tensor, brain: Tensor, rng: RandomState) -> Tensor:
    """Scale muscle and fat. Fat is dark where it is suppressed, and very bright in a spin echo."""
    muscle_gain = rng.lognormal(0, 0.3)
    fat_gain = log_uniform(rng, 0.3, 1) if rng.rand() < 0.3 else log_uniform(rng, 1, 3.5)
    fat_share = ((even - rng.uniform(0.4, 0.7)) / 0.5).clamp(0, 1)
    gain = muscle_gain + (fat_gain - muscle_gain) * fat_share
    return torch.lerp(even * gain, even, brain)


def with_tumour(even: Tensor, head: Head, rng: RandomState) -> Tensor:
    """Add a lumpy mass that is darker or brighter than the brain, at times with a bright rim."""
    brain = head.brain
    places = 2 * (brain[::2, ::2, ::2] > 0.9).nonzero()  # Every second voxel is choice enough.
    if len(places) == 0:
        return even
    centre = places[rng.randint(len(places))]
    radii_mm = rng.uniform(10, 35) * rng.lognormal(0, 0.2, 3)
    squares = torch.zeros(())
    for axis, length in enumerate(even.shape):
        offsets_mm = (torch.arange(length) - centre[axis]) * head.spacing[axis]
        squares = squares + as_axis(offsets_mm / float(radii_mm[axis]), axis, 3) ** 2
    radius = squares.sqrt() + 0.15 * gaussian_pattern(even.shape, rng, 0.1)

    share = ((1 - radius) / rng.uniform(0.03, 0.2)).sigmoid() * brain
    mass = rng.uniform(1.15, 1.9) ** rng.choice([1, -1]) * (0.4 + 0.5 * even)
    if rng.rand() < 0.3:
        rim = ((radius - rng.uniform(0.4, 0.8)) / 0.1).square().neg().exp()
        mass = mass + rng.uniform(0.3, 1) * rim
    return torch.lerp(even, mass, share)


def tissue_level(head: Head) -> float:
    """Return the brightness of the brain's brighter tissue."""
    sparse = head.with_each_map(lambda values: values[::3, ::3, ::3])
    in_brain = sparse.even[sparse.brain > 0.5].numpy()
    return max(float(np.percentile(in_brain, 80)), 1e-12) if len(in_brain) else 1.0

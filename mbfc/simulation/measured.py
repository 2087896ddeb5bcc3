"""Fields that were measured in one object, laid over another."""

import torch
from torch import Tensor

from mbfc.numerics.grids import Grid
from mbfc.numerics.masks import automatic_foreground, bounding_box
from mbfc.numerics.separable import contract, marginals
from mbfc.numerics.smoothing import WeightedSpline, gaussian_smooth
from mbfc.numerics.spline import spline_basis

_SAMPLES = 32
_SPANS = 6


def measured_log_field(image: Tensor) -> Tensor:
    """Return the smooth log field of a uniform phantom or a field map, on a cube that holds it."""
    inside = automatic_foreground(image, [1.0] * 3).float()
    box = bounding_box(marginals(inside))
    steps = tuple((high - low) / _SAMPLES for low, high in box)
    grid = Grid(tuple(image.shape), (_SAMPLES,) * 3, steps, tuple(sum(b) / 2 for b in box))
    core = (gaussian_smooth(inside, [1.0] * 3) > 0.97) * inside  # The rim is partly air.
    weights = grid.sample(core)
    values = grid.sample(core * image.clamp(min=1e-6).log()) / weights.clamp(min=1e-6)
    return WeightedSpline(grid.size, _SPANS, stiffness=1e-2)(values, weights)


def stretched_over(pattern: Tensor, mask: Tensor) -> Tensor:
    """Interpolate a cube smoothly, so that it just covers the mask."""
    box = bounding_box(marginals(mask.float()))
    bases = [
        spline_basis((torch.arange(n) - low) / (high - low) * (m - 3), m - 3)
        for n, m, (low, high) in zip(mask.shape, pattern.shape, box, strict=True)
    ]
    return contract(pattern, bases)

"""Fields that were measured in one object, laid over another."""

import torch
from torch import Tensor

from mbfc.numerics.grids import Grid
from mbfc.numerics.masks import automatic_foreground, bounding_box
from mbfc.numerics.separable import contract, marginals
from mbfc.numerics.smoothing import WeightedSpline, gaussian_smooth
from mbfc.numerics.spline import spline_basis

_CUBE_SIZE = 32
_SPANS = 6


def measured_log_field(image: Tensor) -> Tensor:
    """Return the smooth log field of a uniform phantom or of a field map.

    The result is a cube of 32³ cells, stretched to fit the object's bounding box.
    """
    inside = automatic_foreground(image, [1.0] * 3).float()
    box = bounding_box(marginals(inside))
    grid = Grid(
        native=tuple(image.shape),
        size=(_CUBE_SIZE,) * 3,
        step=tuple((high - low) / _CUBE_SIZE for low, high in box),
        centre=tuple((low + high) / 2 for low, high in box),
    )
    interior = inside * (gaussian_smooth(inside, [1.0] * 3) > 0.97)  # The rim is partly air.
    weights = grid.sample(interior)
    log_image = grid.sample(interior * image.clamp(min=1e-6).log()) / weights.clamp(min=1e-6)
    return WeightedSpline(grid.size, _SPANS, stiffness=1e-2)(log_image, weights)


def stretched_over(pattern: Tensor, mask: Tensor) -> Tensor:
    """Stretch a cube of values over a mask's bounding box, and return it on the mask's grid.

    The values serve as the control points of a cubic spline, so the result is smooth.
    """
    box = bounding_box(marginals(mask.float()))
    bases = []
    for voxels, control_points, (low, high) in zip(mask.shape, pattern.shape, box, strict=True):
        spans = control_points - 3
        positions = (torch.arange(voxels) - low) / (high - low) * spans
        bases.append(spline_basis(positions, spans))
    return contract(pattern, bases)

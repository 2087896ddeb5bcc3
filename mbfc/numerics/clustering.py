"""Polishing a field with S2DNets' clustering energy, on the scan itself."""

import torch
from torch import Tensor

from mbfc.numerics.grids import repeated_axis
from mbfc.numerics.masks import automatic_foreground, quantile
from mbfc.numerics.smoothing import WeightedSpline

_FIRST_CENTRES = (0.05, 0.25, 0.5, 0.8)  # Quantiles of the foreground.
_EDGE = 0.03  # Slope of the log image, per voxel, at which a voxel's weight falls to a quarter.
_TOLERANCE = 0.04  # The same for its distance from a class's centre.


def polish_by_clustering(image: Tensor, log_field: Tensor, steps: int) -> Tensor:
    """Alternate the closed forms for four classes' memberships, their centres and the field.

    The field is a spline here, since a local window takes up anatomy. Voxels on an edge count
    little, since they hold two tissues. This finds only the nearest minimum, so it needs a good
    ``log_field`` to start from. Both volumes are on a working cube.
    """
    if not steps:
        return log_field
    axis = repeated_axis(image)
    if axis is not None and image.shape[axis] > 1:
        single = polish_by_clustering(image.narrow(axis, 0, 1), log_field.narrow(axis, 0, 1), steps)
        return single.expand_as(image)
    return polish_within_mask(image, log_field, automatic_foreground(image, [1.0] * 3), steps)[0]


def polish_within_mask(
    image: Tensor, log_field: Tensor, inside: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Return the polished log field, and how far each voxel is from an edge, from 0 to 1."""
    log_image = (image + 1e-3 * image.mean()).clamp(min=1e-30).log()  # A slice may be empty.
    axes = [a for a, n in enumerate(image.shape) if n > 1]
    slope = torch.stack(torch.gradient(log_image - log_field, dim=axes)).square().sum(0)
    flatness = (1 + slope / _EDGE**2) ** -2
    purity = flatness[inside]
    values = (log_image - log_field)[inside].exp()
    if len(values) < 100:
        return log_field, flatness
    centres = torch.stack([quantile(values, rank) for rank in _FIRST_CENTRES])[:, None]
    spans, stiffness = (4, 1e-3) if len(axes) == 3 else (2, 1e-5)  # A slice has less to go on.
    fit = WeightedSpline(image.shape, spans, stiffness)
    for _ in range(steps):
        closeness = 1 / ((values - centres) ** 2 + 1e-8)
        shares = purity * (closeness / closeness.sum(0)) ** 2
        centres = (shares * values).sum(1, keepdim=True) / shares.sum(1, keepdim=True)
        residuals = (values / centres).log()
        shares = shares * centres**2 / (1 + (residuals / _TOLERANCE) ** 2) ** 2
        weights = torch.zeros_like(image).masked_scatter(inside, shares.sum(0))
        pulls = torch.zeros_like(image).masked_scatter(inside, (shares * residuals).sum(0))
        log_field = fit(log_field + pulls / weights.clamp(min=1e-20), weights)
        values = (log_image - log_field)[inside].exp()
    return log_field, flatness

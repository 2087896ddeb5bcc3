"""Polishing a field with S2DNets' clustering energy (Liang et al., 2025), on the scan itself.

The energy is that of fuzzy c-means: the corrected image should consist of a few classes, each of
one brightness. The memberships, the classes' centres and the field each have a closed form when
the other two are fixed, and the polish takes them in turn.
"""

import torch
from torch import Tensor

from mbfc.numerics.grids import repeated_axis
from mbfc.numerics.masks import automatic_foreground, quantile
from mbfc.numerics.smoothing import WeightedSpline

_FIRST_CENTRES = (0.05, 0.25, 0.5, 0.8)  # Quantiles of the foreground, one for each class.
_EDGE_SLOPE = 0.03  # Slope of the log image, per voxel, at which a voxel's weight is a quarter.
_OUTLIER_DISTANCE = 0.04  # The same for the log of its ratio to a class's centre.
_LEAST_VOXELS = 100


def polish_by_clustering(image: Tensor, log_field: Tensor, steps: int) -> Tensor:
    """Return the polished log field, fitted in the image's automatic foreground.

    This finds only the nearest minimum, so it needs a good ``log_field`` to start from. Both
    arguments are ``(I, J, K)``, on a working cube.
    """
    if steps == 0:
        return log_field
    axis = repeated_axis(image)
    if axis is not None and image.shape[axis] > 1:
        image_slice, field_slice = image.narrow(axis, 0, 1), log_field.narrow(axis, 0, 1)
        return polish_by_clustering(image_slice, field_slice, steps).expand_as(image)
    foreground = automatic_foreground(image, [1.0] * 3)
    polished, _ = polish_within_mask(image, log_field, foreground, steps)
    return polished


def polish_within_mask(
    image: Tensor, log_field: Tensor, inside: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Polish a log field, using only the voxels of a boolean mask.

    The paper smooths the field in a local window. Here it is a spline, since a window takes up
    anatomy. Voxels on an edge count little, since they hold two tissues.

    Returns:
        The polished log field, and the flatness: 1 in even tissue and near 0 on an edge. Both have
        the image's shape, ``(I, J, K)``.
    """
    log_image = (image + 1e-3 * image.mean()).clamp(min=1e-30).log()  # A slice may be empty.
    axes = [axis for axis, length in enumerate(image.shape) if length > 1]
    squared_slope = torch.stack(torch.gradient(log_image - log_field, dim=axes)).square().sum(0)
    flatness = (1 + squared_slope / _EDGE_SLOPE**2) ** -2
    flatness_inside = flatness[inside]
    corrected = (log_image - log_field)[inside].exp()
    if len(corrected) < _LEAST_VOXELS:
        return log_field, flatness
    if len(axes) == 3:
        fit_spline = WeightedSpline(image.shape, spans=4, stiffness=1e-3)
    else:  # A slice has less to go on.
        fit_spline = WeightedSpline(image.shape, spans=2, stiffness=1e-5)

    centres = torch.stack([quantile(corrected, rank) for rank in _FIRST_CENTRES])[:, None]
    for _ in range(steps):
        # From here to the residuals, arrays are (classes, voxels).
        closeness = 1 / ((corrected - centres) ** 2 + 1e-8)
        memberships = closeness / closeness.sum(0)
        votes = flatness_inside * memberships**2
        centres = (votes * corrected).sum(1, keepdim=True) / votes.sum(1, keepdim=True)
        residuals = (corrected / centres).log()
        # Bright classes are less noisy in the log, and outliers belong to no class.
        votes = votes * centres**2 / (1 + (residuals / _OUTLIER_DISTANCE) ** 2) ** 2

        weights = torch.zeros_like(image).masked_scatter(inside, votes.sum(0))
        residual_sums = torch.zeros_like(image).masked_scatter(inside, (votes * residuals).sum(0))
        log_field = fit_spline(log_field + residual_sums / weights.clamp(min=1e-20), weights)
        corrected = (log_image - log_field)[inside].exp()
    return log_field, flatness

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
    places = inside.flatten().nonzero()[:, 0]
    if len(places) < _LEAST_VOXELS:
        return log_field, flatness
    if len(axes) == 3:
        fit_spline = WeightedSpline(image.shape, spans=4, stiffness=1e-3)
    else:  # A slice has less to go on.
        fit_spline = WeightedSpline(image.shape, spans=2, stiffness=1e-5)

    def in_mask(values: Tensor) -> Tensor:
        return values.flatten().index_select(0, places)

    def on_grid(values: Tensor) -> Tensor:
        return image.new_zeros(image.numel()).index_copy_(0, places, values).view(image.shape)

    log_values, voxel_weights = in_mask(log_image), in_mask(flatness)
    corrected = (log_values - in_mask(log_field)).exp()
    centres = torch.stack([quantile(corrected, rank) for rank in _FIRST_CENTRES])
    for _ in range(steps):
        log_field_inside = in_mask(log_field)
        centres, weights, residuals = _cluster(
            log_values - log_field_inside, voxel_weights, centres
        )
        log_field = fit_spline(on_grid(log_field_inside + residuals), on_grid(weights))
    return log_field, flatness


def _cluster(
    log_corrected: Tensor, voxel_weights: Tensor, centres: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Take one step of fuzzy c-means on a vector of voxels.

    Returns:
        The new centres. Then, for each voxel, its weight in the fit of the field, and the mean log
        of its ratio to the centres.
    """
    corrected = log_corrected.exp()
    # From here on, matrices are (classes, voxels).
    closeness = ((corrected - centres[:, None]) ** 2).add_(1e-8).reciprocal()
    # A vote is the voxel's weight, times the square of its membership in the class.
    votes = closeness**2 * (voxel_weights / closeness.sum(0) ** 2)
    centres = (votes * corrected).sum(1) / votes.sum(1)
    residuals = log_corrected - centres.log()[:, None]
    # Outliers belong to no class, and bright classes are less noisy in the log.
    votes = votes / (residuals**2).add_(_OUTLIER_DISTANCE**2) ** 2
    class_weights = centres**2 * _OUTLIER_DISTANCE**4
    weights = class_weights @ votes
    return centres, weights, class_weights @ (votes * residuals) / weights.clamp(min=1e-20)

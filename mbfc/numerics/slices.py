"""From a volume to slices along all three axes, and from their fields back to one.

Each slice's log field has a free constant. Slices along different axes cross, and least squares
over the crossings fixes the constants. That removes banding, and recovers the shading across
slices, which no single slice can see.
"""

from collections.abc import Callable
from itertools import combinations

import torch
from torch import Tensor

from mbfc.numerics.grids import along_axis, repeated_axis
from mbfc.numerics.separable import as_axis, marginals
from mbfc.numerics.smoothing import WeightedSpline, gaussian_smooth

_RIM = 1 / 20  # As a share of a side. This near the object's surface, a slice's field says little.


def slices_of(volume: Tensor, stride: int) -> dict[int, Tensor]:
    """Return every n-th slice of a cube, as an ``(N, H, W)`` stack for each axis.

    A cube that repeats a 2D image gives one stack, of one slice.
    """
    normal = repeated_axis(volume)
    if normal is not None:
        return {normal: volume.movedim(normal, 0)[:1]}
    return {axis: volume.movedim(axis, 0)[_cut(stride)] for axis in range(3)}


def blank_where_missed(stacks: dict[int, Tensor], inside: Tensor, stride: int) -> dict[int, Tensor]:
    """Set to 0 those slices from :func:`slices_of` that miss a mask, which is given as floats."""
    if len(stacks) == 1:  # A 2D image.
        return stacks
    areas = marginals(inside)
    blanked = {}
    for axis, stack in stacks.items():
        cuts_mask = areas[axis][_cut(stride)] > 0
        blanked[axis] = stack * as_axis(cuts_mask, 0, 3)
    return blanked


def average_over_axes(volume: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply a function to a cube's slices along each axis, and average the results.

    ``function`` takes an ``(N, H, W)`` stack and returns ``(C, N, H, W)``. The result is
    ``(C, I, J, K)``.
    """
    stacks = slices_of(volume, stride=1)
    volumes = [function(stack).movedim(1, 1 + axis) for axis, stack in stacks.items()]
    return torch.stack(volumes).mean(0).expand(-1, *volume.shape)


def tie_slices(stacks: dict[int, Tensor], inside: Tensor, stride: int, spans: int) -> Tensor:
    """Join the log fields of a cube's slices into one.

    Args:
        stacks: The log fields, arranged as :func:`slices_of` returns the slices.
        inside: The object's mask on the cube, as floats.
        stride: The stride with which the slices were cut.
        spans: Spans per axis of the spline that is fitted to the tied slices. With 0, the three
            tied stacks are averaged instead.

    Returns:
        The log field on the cube, ``(I, J, K)``.
    """
    if not inside.any():
        return torch.zeros_like(inside)
    if len(stacks) == 1:
        normal = next(iter(stacks))
        log_field = stacks[normal].movedim(0, normal)
        if spans > 0:
            fit_spline = WeightedSpline(log_field.shape, spans)
            log_field = fit_spline(log_field, inside.narrow(normal, 0, 1))
        return log_field.expand_as(inside)

    cut = _cut(stride)
    weights = _weights_in_slices(inside, cut)
    log_fields = _level_slices([stacks[axis].movedim(0, axis) for axis in range(3)], weights, cut)
    if spans == 0:
        return torch.stack(log_fields).mean(0)
    total_weight, weighted_sum = torch.zeros_like(inside), torch.zeros_like(inside)
    for axis, (log_field, weight) in enumerate(zip(log_fields, weights, strict=True)):
        total_weight[along_axis(axis, cut)] += weight
        weighted_sum[along_axis(axis, cut)] += weight * log_field
    mean_log_field = weighted_sum / total_weight.clamp(min=1e-12)
    return WeightedSpline(inside.shape, spans)(mean_log_field, total_weight)


def _cut(stride: int) -> slice:
    """Return which slices of an axis are taken."""
    return slice(stride // 2, None, stride)


def _weights_in_slices(inside: Tensor, cut: slice) -> list[Tensor]:
    """Return, for each axis, a weight for every voxel of the slices that were cut along it."""
    rim_widths = [length * _RIM for length in inside.shape]
    # The sixth power leaves the surface a weight of 1/64. Torch is slow at powers above 3.
    interior = inside * (gaussian_smooth(inside, rim_widths) ** 3) ** 2
    areas = marginals(interior)
    largest_area = max(area.max() for area in areas)
    weights = []
    for axis, area in enumerate(areas):
        # A slice that barely cuts the object says little, as the rim does.
        share = as_axis(area[cut] / largest_area, axis, 3)
        weights.append(interior[along_axis(axis, cut)] * share**2)
    return weights


def _level_slices(log_fields: list[Tensor], weights: list[Tensor], cut: slice) -> list[Tensor]:
    """Shift each slice of ``log_fields[axis]`` so that the three agree where they have weight.

    The slices of all axes are the nodes of a graph, in which two are linked if they cross. The
    shifts solve ``laplacian @ shifts = each slice's weighted gap to those that cross it``.
    """
    counts = [log_fields[axis].shape[axis] for axis in range(3)]
    nodes = [slice(sum(counts[:axis]), sum(counts[: axis + 1])) for axis in range(3)]
    links = log_fields[0].new_zeros(sum(counts), sum(counts))
    gaps = torch.zeros_like(links)
    for first, second in combinations(range(3), 2):
        crossing_axis = 3 - first - second  # Two slices cross in a line along the third axis.
        in_first, in_second = along_axis(second, cut), along_axis(first, cut)
        weight = weights[first][in_first] * weights[second][in_second]
        gap = log_fields[first][in_first] - log_fields[second][in_second]
        links[nodes[first], nodes[second]] = weight.sum(crossing_axis)
        gaps[nodes[first], nodes[second]] = (weight * gap).sum(crossing_axis)
    links = (links + links.T).cpu().double()
    # The small terms fix the shift that all slices share, and that of a slice with no links.
    laplacian = torch.diag(links.sum(1) + 1e-6 * links.mean() + 1e-12) - links
    shifts = torch.linalg.solve(laplacian, (gaps - gaps.T).cpu().double().sum(1)).to(gaps)
    return [log_fields[axis] - as_axis(shifts[nodes[axis]], axis, 3) for axis in range(3)]

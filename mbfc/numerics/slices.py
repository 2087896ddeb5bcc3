"""From a volume to slices along all three axes, and from their fields back to one.

Each slice's log field has a free constant. Slices along different axes cross, and least squares
over the crossings fixes the constants. That removes banding, and recovers the shading across
slices, which no single pass can see.
"""

from collections.abc import Callable
from itertools import combinations

import torch
from torch import Tensor

from mbfc.numerics.grids import repeated_axis
from mbfc.numerics.smoothing import WeightedSpline, gaussian_smooth

_RIM = 1 / 20  # Of a side. This near the object's surface, a slice's field says little.
_RIM_POWER = 6  # Leaves the surface itself a weight of 1/64.


def slices_of(volume: Tensor, stride: int) -> dict[int, Tensor]:
    """Return every n-th slice as an ``(N, H, W)`` stack per axis. A 2D image gives one slice."""
    if (axis := repeated_axis(volume)) is not None:
        return {axis: volume.movedim(axis, 0)[:1]}
    return {axis: volume.movedim(axis, 0)[stride // 2 :: stride] for axis in range(3)}


def average_over_axes(volume: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Map all slices to ``(C, N, H, W)`` values, and average those over the axes."""
    passes = [function(stack).movedim(1, 1 + axis) for axis, stack in slices_of(volume, 1).items()]
    return torch.stack(passes).mean(0).expand(-1, *volume.shape)


def tie_slices(found: dict[int, Tensor], inside: Tensor, stride: int, spans: int) -> Tensor:
    """Return one spline from the log fields of :func:`slices_of`, and the object's mask.

    With 0 spans, return the tied slices themselves.
    """
    if not inside.any():
        return inside
    if len(found) == 1:
        ((axis, stack),) = found.items()
        single = stack.movedim(0, axis)
        if spans:
            single = WeightedSpline(single.shape, spans)(single, inside.narrow(axis, 0, 1))
        return single.expand_as(inside)
    deep = inside * gaussian_smooth(inside, [n * _RIM for n in inside.shape]) ** _RIM_POWER
    areas = [deep.sum([b for b in range(3) if b != a], keepdim=True) for a in range(3)]
    largest = max(area.max() for area in areas)
    passes, trust = [], []
    for axis, area in enumerate(areas):
        chosen = torch.arange(stride // 2, area.numel(), stride, device=area.device)
        passes.append(torch.zeros_like(deep).index_copy(axis, chosen, found[axis].movedim(0, axis)))
        area = torch.zeros_like(area).index_copy(axis, chosen, area.index_select(axis, chosen))
        trust.append(deep * (area / largest) ** 2)  # A slice that barely cuts it says little too.
    total = trust[0] + trust[1] + trust[2]
    shifted = _shifted(passes, trust)
    if not spans:
        return torch.stack(shifted).mean(0)
    joined = sum(t * p for t, p in zip(trust, shifted, strict=True))
    return WeightedSpline(inside.shape, spans)(joined / total.clamp(min=1e-12), total)


def _shifted(passes: list[Tensor], trust: list[Tensor]) -> list[Tensor]:
    """Shift every slice of ``passes[axis]`` so that the three agree where they are trusted."""
    sizes = passes[0].shape
    blocks = [slice(sum(sizes[:axis]), sum(sizes[: axis + 1])) for axis in range(3)]
    links = passes[0].new_zeros(sum(sizes), sum(sizes))
    gaps = torch.zeros_like(links)
    for a, b in combinations(range(3), 2):
        weight = trust[a] * trust[b]
        links[blocks[a], blocks[b]] = weight.sum(3 - a - b)
        gaps[blocks[a], blocks[b]] = (weight * (passes[a] - passes[b])).sum(3 - a - b)
    links = (links + links.T).cpu().double()
    laplacian = torch.diag(links.sum(1) + 1e-6 * links.mean() + 1e-12) - links
    shifts = torch.linalg.solve(laplacian, (gaps - gaps.T).cpu().double().sum(1)).to(gaps)
    return [p - shifts[blocks[a]].view(-1, *[1] * (2 - a)) for a, p in enumerate(passes)]

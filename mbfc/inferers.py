"""MONAI inferers that turn a network's slices, flips or windows into one log field."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import torch
from monai.inferers import Inferer, SliceInferer
from torch import Tensor

from mbfc.fields.grids import repeated_axis
from mbfc.fields.masks import automatic_foreground
from mbfc.fields.smoothing import weighted_smooth
from mbfc.io.geometry import voxel_sizes
from mbfc.methods import create_method
from mbfc.methods.base import Volume
from mbfc.methods.ubc import adapted, flip_averaged
from mbfc.sources import affine_of, plain

__all__ = ["FlipInferer", "MethodInferer", "TiedSliceInferer"]


class TiedSliceInferer(Inferer):
    """Run a 2D network along all three axes of a volume, and tie the slices into one field.

    Each slice's log field has a free constant. Slices along different axes cross, and least squares
    over the crossings fixes the constants. That removes banding, and recovers the shading across
    slices, which no single pass can see.

    Args:
        prepare: Applied to each ``(1, H, W)`` slice before the network.
        sigma: Smoothing of the tied field inside the object, in voxels.
        batch_size: Slices per call of the network.
    """

    def __init__(
        self, *, prepare: Callable[[Tensor], Tensor], sigma: float = 3.0, batch_size: int = 16
    ) -> None:
        self.prepare, self.sigma, self.batch_size = prepare, sigma, batch_size

    def __call__(self, inputs: Tensor, network: Callable[[Tensor], Tensor], **_: Any) -> Tensor:
        return torch.stack([self._tied(volume, network) for volume in plain(inputs)[:, 0]])[:, None]

    def along(self, volume: Tensor, network: Callable[[Tensor], Tensor], axis: int) -> Tensor:
        """Return the network's ``(C, I, J, K)`` output for the slices across one axis."""

        def run(slices: Tensor) -> Tensor:
            return network(torch.stack([plain(self.prepare(one)) for one in slices]))

        whole_slice = [n for other, n in enumerate(volume.shape) if other != axis]
        inferer = SliceInferer(axis, roi_size=whole_slice, sw_batch_size=self.batch_size)
        return inferer(volume[None, None], run)[0]

    def memberships(self, volume: Tensor, network: Any) -> Tensor:
        """Return the ``(classes, I, J, K)`` memberships of S2DNets, averaged over the passes."""
        axis = repeated_axis(volume)
        if axis is not None:
            single = self.along(volume.narrow(axis, 0, 1), network.memberships, axis)
            return single.expand(-1, *volume.shape)
        return torch.stack([self.along(volume, network.memberships, a) for a in range(3)]).mean(0)

    def _tied(self, volume: Tensor, network: Callable[[Tensor], Tensor]) -> Tensor:
        inside = automatic_foreground(volume, [1.0] * 3).to(volume)
        sigma = [self.sigma] * 3
        axis = repeated_axis(volume)
        if axis is not None:
            single = self.along(volume.narrow(axis, 0, 1), network, axis)[0]
            return weighted_smooth(single, inside.narrow(axis, 0, 1), sigma).expand_as(volume)
        passes = [self.along(volume, network, axis)[0] for axis in range(3)]
        # A slice that barely cuts the object says little.
        areas = [inside.sum([b for b in range(3) if b != a], keepdim=True) for a in range(3)]
        trust = [inside * area / max(a.max() for a in areas) for area in areas]
        total = trust[0] + trust[1] + trust[2]
        tied = sum(t * p for t, p in zip(trust, tie_slices(passes, trust), strict=True))
        return weighted_smooth(tied / total.clamp(min=1e-12), total, sigma)


def tie_slices(passes: list[Tensor], trust: list[Tensor]) -> list[Tensor]:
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
    shifts = torch.linalg.solve(laplacian, (gaps - gaps.T).sum(1).cpu().double()).to(gaps)
    return [p - shifts[blocks[a]].view(-1, *[1] * (2 - a)) for a, p in enumerate(passes)]


class FlipInferer(Inferer):
    """UBC's inference: optional training on the one input, then an average over flips.

    Args:
        flips: Average the inverse field over the input and its three single-axis flips.
        steps: Steps of test-time training, on a copy of the network.
        loss: The :class:`mbfc.losses.UBCLoss` for those steps.
    """

    def __init__(self, *, flips: bool = True, steps: int = 0, loss: Any = None) -> None:
        self.flips, self.steps, self.loss = flips, steps, loss

    def __call__(self, inputs: Tensor, network: Any, **_: Any) -> Tensor:
        return torch.cat(
            [
                flip_averaged(adapted(network, image, self.steps, self.loss), image, self.flips)
                for image in plain(inputs).split(1)
            ]
        )


class MethodInferer(Inferer):
    """Run a method that fits its field to the whole volume, such as N4.

    The input is a batch of one MetaTensor with two channels: a volume and its foreground.

    Args:
        method: The method's name.
        **options: Its options.
    """

    def __init__(self, method: str, **options: Any) -> None:
        self.method = create_method(method, options)

    def __call__(self, inputs: Tensor, network: Any, **_: Any) -> Tensor:
        ((image, foreground),) = plain(inputs)
        volume = Volume(image, voxel_sizes(affine_of(inputs)), foreground > 0)
        fit = getattr(self.method, "fit", None)
        return (fit(volume, network) if fit else self.method(volume))[None, None]

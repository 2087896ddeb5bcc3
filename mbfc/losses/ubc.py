"""UBC's unsupervised objective (Perez-Caballero et al., 2024)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import conv1d, interpolate

from mbfc.losses.base import Batch
from mbfc.numerics.masks import quantile

_BINS = 200  # The paper's.
_REACH = 4  # Bins. The kernel is negligible beyond.
_TOP = 0.999  # The input's quantile that sets a histogram's range,
_ROOM = 1.5  # with this much room for what the correction brightens.
_LATTICE = 13  # Points per axis: the shipped network's control grid.


def soft_entropy(values: Tensor, top: Tensor) -> Tensor:
    """Return the entropy of a 200-bin histogram from 0 to ``top``, with a kernel one bin wide.

    Sharing each value between two bins and then blurring the counts costs far less than evaluating
    a Gaussian for every value.
    """
    position = (values * ((_BINS - 1) / top)).clamp(0, _BINS - 1.001)
    index, share = position.detach().long(), position.frac()
    counts = (
        values.new_zeros(_BINS).scatter_add(0, index, 1 - share).scatter_add(0, index + 1, share)
    )
    variance = 1 - 1 / 6  # The sharing has already added the sixth.
    kernel = (-(torch.arange(-_REACH, _REACH + 1).to(values) ** 2) / (2 * variance)).exp()
    density = conv1d(counts[None], kernel[None, None], padding=_REACH)[0]
    density = density / density.sum()
    return -(density * (density + 1e-10).log()).sum()


def _steps(volume: Tensor) -> list[Tensor]:
    corner = volume[:-1, :-1, :-1]
    return [v - corner for v in (volume[1:, :-1, :-1], volume[:-1, 1:, :-1], volume[:-1, :-1, 1:])]


def _edges(volume: Tensor) -> Tensor:
    x, y, z = _steps(volume)
    return (x * x + y * y + z * z + 1e-8).sqrt()


def _bending(inverse: Tensor) -> Tensor:
    points = interpolate(inverse, [_LATTICE] * 3, mode="trilinear", align_corners=True).log()
    return torch.stack([points.diff(2, axis).square().mean() for axis in (2, 3, 4)]).sum()


@dataclass(frozen=True, kw_only=True)
class UBCLoss:
    """The entropy of the corrected image and of its gradient, smoothness, and kept statistics.

    With y = x·q, the terms are H(y), H(|∇y|), mean|∇q| and |std y - std x| + |mean y - mean x|.
    The defaults are the paper's. A ``mask`` in the batch limits the first, second and fourth.

    Args:
        stride: Evaluate the terms on every n-th voxel.
        curvature: Weight of log q's mean squared second differences, on 13³ points. The paper has
            none. It lets a fine grid follow a steep field, but not the folds of the cortex.
        widening: A further weight on std y - std x, where that is positive. With little weight on
            the statistics, a field can otherwise crush most of the image into the darkest bin.
    """

    entropy: float = 2.0
    gradient_entropy: float = 1.0
    smoothness: float = 1.0
    statistics: float = 1.0
    stride: int = 1
    curvature: float = 0.0
    widening: float = 0.0

    def __call__(self, network: Any, batch: Batch) -> Tensor:
        image = batch["image"]
        size = [n // self.stride for n in image.shape[2:]]
        inverse = network.inverse_field(image, size)
        mask = batch.get("mask", torch.ones_like(image)).float()
        image, mask = (interpolate(v, size, mode="nearest-exact") for v in (image, mask))
        cases = zip(image[:, 0], inverse[:, 0], mask[:, 0] > 0.5, strict=True)
        loss = torch.stack([self._one(*case) for case in cases]).mean()
        return loss + self.curvature * _bending(inverse) if self.curvature else loss

    def _one(self, image: Tensor, inverse: Tensor, mask: Tensor) -> Tensor:
        inner = mask[:-1, :-1, :-1]
        before, after = image[mask], (image * inverse)[mask]
        # All but the mean see the result at the input's mean, or dimming it would pass for
        # sharpening.
        scale = before.mean() / after.mean()
        edges = _edges(image * inverse)[inner] * scale
        wider = scale * after.std() - before.std()
        moved = wider.abs() + (after.mean() - before.mean()).abs()
        return (
            self.entropy * soft_entropy(after * scale, _ROOM * quantile(before, _TOP))
            + self.gradient_entropy
            * soft_entropy(edges, _ROOM * quantile(_edges(image)[inner], _TOP))
            + self.smoothness * torch.stack(_steps(inverse)).abs().mean() / self.stride
            + (self.statistics * moved + self.widening * wider.relu()) / before.mean()
        )

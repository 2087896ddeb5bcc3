"""UBC's unsupervised objective (Perez-Caballero et al., 2024)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import conv1d, interpolate

from mbfc.losses.base import Batch
from mbfc.numerics.masks import quantile

_BINS = 200  # The paper's.
_KERNEL_RADIUS = 4  # Bins. The Gaussian is negligible beyond.
_TOP_QUANTILE = 0.999  # The input's quantile that sets a histogram's range.
_HEADROOM = 1.5  # The range is this much wider, for what the correction brightens.
_CONTROL_POINTS = 13  # Per axis, in the shipped network.


def soft_entropy(values: Tensor, top: Tensor) -> Tensor:
    """Return the entropy of a vector's histogram from 0 to ``top``, with a kernel one bin wide.

    Sharing each value between two bins and then blurring the counts costs far less than evaluating
    a Gaussian for every value.
    """
    position = (values * ((_BINS - 1) / top)).clamp(0, _BINS - 1.001)
    lower_bin = position.detach().long()
    upper_share = position.frac()
    counts = values.new_zeros(_BINS)
    counts = counts.scatter_add(0, lower_bin, 1 - upper_share)
    counts = counts.scatter_add(0, lower_bin + 1, upper_share)

    variance = 1 - 1 / 6  # The sharing has already added the sixth.
    offsets = torch.arange(-_KERNEL_RADIUS, _KERNEL_RADIUS + 1).to(values)
    kernel = (-(offsets**2) / (2 * variance)).exp()
    density = conv1d(counts[None], kernel[None, None], padding=_KERNEL_RADIUS)[0]
    density = density / density.sum()
    return -(density * (density + 1e-10).log()).sum()


def _histogram_top(uncorrected: Tensor) -> Tensor:
    return _HEADROOM * quantile(uncorrected, _TOP_QUANTILE)


def _forward_differences(volume: Tensor) -> list[Tensor]:
    """Return the step to the next voxel along each axis, each ``(I - 1, J - 1, K - 1)``."""
    here = volume[:-1, :-1, :-1]
    neighbours = (volume[1:, :-1, :-1], volume[:-1, 1:, :-1], volume[:-1, :-1, 1:])
    return [neighbour - here for neighbour in neighbours]


def _gradient_magnitude(volume: Tensor) -> Tensor:
    dx, dy, dz = _forward_differences(volume)
    return (dx * dx + dy * dy + dz * dz + 1e-8).sqrt()


def _curvature(inverse_field: Tensor) -> Tensor:
    """Return the mean squared second differences of a batch's logarithm, summed over the axes."""
    size = [_CONTROL_POINTS] * 3
    points = interpolate(inverse_field, size, mode="trilinear", align_corners=True).log()
    per_axis = [points.diff(n=2, dim=axis).square().mean() for axis in (2, 3, 4)]
    return torch.stack(per_axis).sum()


@dataclass(frozen=True, kw_only=True)
class UBCLoss:
    """The entropy of the corrected image and of its gradient, smoothness, and kept statistics.

    The image x is multiplied by the inverse field q to give y. The defaults are the paper's. A
    ``mask`` in the batch limits all terms of x and y. If the batch has an ``unvaried`` image, as
    from :class:`mbfc.training.RandVaryHeadd`, that is x, and the network alone sees ``image``.

    Args:
        entropy: Weight of the entropy H(y).
        gradient_entropy: Weight of H(|∇y|).
        smoothness: Weight of mean|∇q|.
        statistics: Weight of |std y - std x| + |mean y - mean x|.
        stride: Evaluate the terms on every n-th voxel.
        curvature: Weight of log q's mean squared second differences, on 13³ points. The paper has
            none. It lets a fine grid follow a steep field, but not the folds of the cortex.
        widening: A further weight on std y - std x, where that is positive. With little weight on
            the statistics, a field can otherwise crush most of the image into the darkest bin.

    Returns:
        Called with a :class:`mbfc.networks.UBCNet` and a batch whose ``image`` is
        ``(B, 1, I, J, K)``, the loss as a scalar tensor.

    Example:
        >>> import torch
        >>> from mbfc.losses import UBCLoss
        >>> from mbfc.networks import UBCNet
        >>> network = UBCNet(channels=(4,), strides=(2,))
        >>> loss = UBCLoss()(network, {"image": torch.rand(1, 1, 8, 8, 8)})
        >>> loss.backward()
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
        size = [side // self.stride for side in image.shape[2:]]
        inverse_field = network.inverse_field(image, size)
        mask = batch.get("mask", torch.ones_like(image)).float()
        image = interpolate(batch.get("unvaried", image), size, mode="nearest-exact")
        mask = interpolate(mask, size, mode="nearest-exact") > 0.5

        scans = zip(image[:, 0], inverse_field[:, 0], mask[:, 0], strict=True)
        loss = torch.stack([self._loss_of_scan(*scan) for scan in scans]).mean()
        if self.curvature:
            loss = loss + self.curvature * _curvature(inverse_field)
        return loss

    def _loss_of_scan(self, image: Tensor, inverse_field: Tensor, mask: Tensor) -> Tensor:
        """Return the paper's four terms, and the widening, for ``(I, J, K)`` maps."""
        before = image[mask]
        after = (image * inverse_field)[mask]
        # Every term but the mean's sees the result at the input's mean. Otherwise dimming the
        # image would pass for sharpening it.
        rescale = before.mean() / after.mean()

        gradient_mask = mask[:-1, :-1, :-1]
        gradient_before = _gradient_magnitude(image)[gradient_mask]
        gradient_after = _gradient_magnitude(image * inverse_field)[gradient_mask] * rescale
        added_spread = rescale * after.std() - before.std()
        statistics_change = added_spread.abs() + (after.mean() - before.mean()).abs()

        entropy = soft_entropy(after * rescale, _histogram_top(before))
        gradient_entropy = soft_entropy(gradient_after, _histogram_top(gradient_before))
        mean_step = torch.stack(_forward_differences(inverse_field)).abs().mean()
        change_penalty = self.statistics * statistics_change + self.widening * added_spread.relu()
        return (
            self.entropy * entropy
            + self.gradient_entropy * gradient_entropy
            + self.smoothness * mean_step / self.stride
            + change_penalty / before.mean()
        )

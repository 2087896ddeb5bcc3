"""What the objectives share."""

from collections.abc import Mapping

from torch import Tensor

Batch = Mapping[str, Tensor]


def masked_mean(values: Tensor, mask: Tensor) -> Tensor:
    """Return the weighted mean over the spatial axes, which stay with length 1."""
    axes = tuple(range(2, values.ndim))
    return (values * mask).sum(axes, keepdim=True) / mask.sum(axes, keepdim=True).clamp(min=1e-6)

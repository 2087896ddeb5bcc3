"""What the objectives share."""

from collections.abc import Mapping

from torch import Tensor

Batch = Mapping[str, Tensor]


def masked_mean(values: Tensor, mask: Tensor) -> Tensor:
    """Average ``(B, C, ...)`` values over the spatial axes, weighted by a mask.

    Those axes stay, with length 1. An empty mask gives 0.
    """
    axes = tuple(range(2, values.ndim))
    total = (values * mask).sum(axes, keepdim=True)
    return total / mask.sum(axes, keepdim=True).clamp(min=1e-6)

"""Sliding windows for a network whose log field has a free constant."""

from collections.abc import Sequence
from typing import Any

import torch
from monai.data.utils import compute_importance_map
from monai.inferers import SlidingWindowInferer
from torch import Tensor

from mbfc.backend.metatensors import plain


class LevelledWindowInferer(SlidingWindowInferer):
    """Shift each window's log field to the level of the earlier ones, then blend.

    Plain blending would turn a gap between two windows' constants into a slope. Levels are compared
    where windows overlap, weighted by the image's brightness.

    Args:
        roi_size: The window.
        overlap: Of the windows, which are blended with Gaussian weights.
    """

    def __init__(self, roi_size: int | Sequence[int], *, overlap: float = 0.5) -> None:
        super().__init__(roi_size, overlap=overlap, mode="gaussian", with_coord=True)

    def __call__(self, inputs: Tensor, network: Any, *_: Any, **__: Any) -> Any:
        inputs = plain(inputs)
        # With room for a window that is larger than the input, which MONAI pads.
        sides = torch.tensor(inputs.shape[2:]).clamp(min=torch.tensor(self.roi_size)).tolist()
        sums, weights = (inputs.new_zeros(len(inputs), 1, *sides) for _ in range(2))

        def levelled(window: Tensor, places: Any) -> Tensor:
            log_field, where = network(window), tuple(places[0])
            middle = compute_importance_map(window.shape[2:], "gaussian", device=window.device)
            weight, earlier = window[:, :1].detach().abs() * middle, weights[where].clone()
            gap = (weight * (sums[where] - earlier * log_field)).sum()
            log_field = log_field + gap / (weight * earlier).sum().clamp(min=1e-20)
            sums[where] += weight * log_field
            weights[where] += weight
            return log_field

        return super().__call__(inputs, levelled)

"""Sliding windows for a network whose log field has a free constant."""

from collections.abc import Sequence
from typing import Any

import torch
from monai.data.utils import compute_importance_map
from monai.inferers import SlidingWindowInferer
from torch import Tensor

from mbfc.backend.metatensors import plain


class LevelledWindowInferer(SlidingWindowInferer):
    """Slide a window over an image, and bring each window's log field to one level.

    A network finds a log field only up to a constant, which differs from window to window. Plain
    blending would turn that gap into a slope. So each window is first shifted to agree with the
    earlier ones where they overlap. Bright voxels count most in that comparison.

    Call it as ``(inputs, network)``, with inputs of ``(B, C, I, J, K)``.

    Args:
        roi_size: The size of the window.
        overlap: The share by which windows overlap. They are blended with Gaussian weights.

    Returns:
        The log field, ``(B, 1, I, J, K)``.

    Example:
        This stand-in for a network removes each window's mean, yet the ramp comes back whole:

        >>> import torch
        >>> from mbfc.inferers import LevelledWindowInferer
        >>> def network(window):
        ...     return window.log() - window.log().mean()
        >>> image = torch.linspace(1, 2, 24).expand(1, 1, 8, 8, 24)
        >>> log_field = LevelledWindowInferer(8)(image, network)
        >>> bool((log_field - image.log()).std() < 1e-4)
        True
    """

    def __init__(self, roi_size: int | Sequence[int], *, overlap: float = 0.5) -> None:
        super().__init__(roi_size, overlap=overlap, mode="gaussian", with_coord=True)

    def __call__(self, inputs: Tensor, network: Any, *_: Any, **__: Any) -> Any:
        inputs = plain(inputs)
        # MONAI pads an input that is smaller than the window.
        padded_shape = torch.tensor(inputs.shape[2:]).clamp(min=torch.tensor(self.roi_size))
        weighted_sum = inputs.new_zeros(len(inputs), 1, *padded_shape.tolist())
        total_weight = torch.zeros_like(weighted_sum)

        def predict_levelled(window: Tensor, coordinates: Any) -> Tensor:
            region = tuple(coordinates[0])
            log_field = network(window)
            centrality = compute_importance_map(window.shape[2:], "gaussian", device=window.device)
            weight = window[:, :1].detach().abs() * centrality
            earlier_weight = total_weight[region].clone()  # Gradients need it as it is now.
            # The shift is the weighted mean of (earlier log field - this one) in the overlap.
            summed_gap = (weight * (weighted_sum[region] - earlier_weight * log_field)).sum()
            log_field = log_field + summed_gap / (weight * earlier_weight).sum().clamp(min=1e-20)
            weighted_sum[region] += weight * log_field
            total_weight[region] += weight
            return log_field

        return super().__call__(inputs, predict_levelled)

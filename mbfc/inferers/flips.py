"""UBC's inference (Perez-Caballero et al., 2024): flips, and training on the scan itself."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import torch
from monai.inferers import SlidingWindowInferer
from torch import Tensor, nn

from mbfc.backend.metatensors import plain
from mbfc.errors import require
from mbfc.losses.ubc import UBCLoss
from mbfc.networks.ubc import UBCNet

_FLIP_AXES = (2, 3, 4)  # The spatial axes of a batch.


class FlipInferer(SlidingWindowInferer):
    """Run UBC's network as its paper does, in one window or in several.

    In each window, a copy of the network may first be trained on that window alone. Its inverse
    field is then averaged over the window and three flipped copies (Perez-Caballero et al., 2024,
    https://proceedings.mlr.press/v250/perez-caballero24a.html).

    Call it as ``(inputs, network)``, with inputs of ``(B, 1, I, J, K)``. A second channel, if
    there is one, is a mask for the training.

    Args:
        flips: Average over the flips, each of one axis.
        steps: Steps of training on the input. Batch statistics stay frozen.
        loss: The :class:`mbfc.losses.UBCLoss` for those steps.
        learning_rate: Adam's learning rate in those steps. The default is the paper's.
        roi_size: The size of the window. By default it is the whole input.
        overlap: The share by which windows overlap. They are blended with Gaussian weights.

    Returns:
        The log field, ``(B, 1, I, J, K)``.

    Example:
        >>> import torch
        >>> from mbfc.inferers import FlipInferer
        >>> network = torch.nn.Conv3d(1, 1, 3, padding=1)  # A stand-in for UBCNet.
        >>> FlipInferer()(torch.rand(1, 1, 12, 10, 8), network).shape
        torch.Size([1, 1, 12, 10, 8])
    """

    def __init__(
        self,
        *,
        flips: bool = True,
        steps: int = 0,
        loss: Any = None,
        learning_rate: float = 2e-5,
        roi_size: int | Sequence[int] = -1,
        overlap: float = 0.5,
    ) -> None:
        require(steps >= 0, f"steps must be 0 or more, not {steps}.")
        require(learning_rate > 0, f"learning_rate must be above 0, not {learning_rate}.")
        super().__init__(roi_size, overlap=overlap, mode="gaussian")
        self.flips = flips
        self.steps = steps
        self.loss = loss or UBCLoss()
        self.learning_rate = learning_rate

    def __call__(self, inputs: Tensor, network: Any, *_: Any, **__: Any) -> Any:
        return super().__call__(plain(inputs), lambda window: self._predict(window, network))

    def _predict(self, window: Tensor, network: nn.Module) -> Tensor:
        if self.steps > 0:
            network = self._train_copy(network, window)
        image = window[:, :1]
        if not self.flips:
            return network(image)
        views = [image, *(image.flip(axis) for axis in _FLIP_AXES)]
        if isinstance(network, UBCNet):  # Torch convolves a single small volume far more slowly.
            log_fields = network(torch.cat(views)).split(len(image))
        else:  # Another network may take only one size of batch.
            log_fields = tuple(map(network, views))
        total, *flipped = [(-log_field).exp() for log_field in log_fields]
        for inverse_field, axis in zip(flipped, _FLIP_AXES, strict=True):
            total = total + inverse_field.flip(axis)
        return -(total / (1 + len(_FLIP_AXES))).log()

    def _train_copy(self, network: nn.Module, window: Tensor) -> nn.Module:
        """Return a copy of the network that has been trained on one window."""
        with torch.inference_mode(False), torch.enable_grad():
            window = window.detach().clone()  # A tensor from inference mode cannot be trained on.
            batch = {"image": window[:, :1]}
            if window.shape[1] > 1:
                weights = window[:, 1:2]
                batch["mask"] = weights > weights.max() / 2
            network = deepcopy(network).eval().requires_grad_(True)
            optimizer = torch.optim.Adam(network.parameters(), self.learning_rate)
            for _ in range(self.steps):
                optimizer.zero_grad()
                self.loss(network, batch).backward()
                optimizer.step()
        return network.requires_grad_(False)

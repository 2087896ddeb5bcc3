"""UBC's inference (Perez-Caballero et al., 2024)."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import torch
from monai.inferers import SlidingWindowInferer
from torch import Tensor, nn

from mbfc.backend.metatensors import plain
from mbfc.errors import require
from mbfc.losses.ubc import UBCLoss


class FlipInferer(SlidingWindowInferer):
    """In each window: optional training on that one input, then an average over flips.

    A second channel of the input is a mask for that training.

    Args:
        flips: Average the inverse field over the input and its three single-axis flips.
        steps: Steps of test-time training, on a copy of the network with frozen batch statistics.
        loss: The :class:`mbfc.losses.UBCLoss` for those steps.
        learning_rate: Adam's, for those steps. The default is the paper's.
        roi_size: The window. By default the whole input.
        overlap: Of the windows, which are blended with Gaussian weights.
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
        self.flips, self.steps, self.loss = flips, steps, loss or UBCLoss()
        self.learning_rate = learning_rate

    def __call__(self, inputs: Tensor, network: Any, *_: Any, **__: Any) -> Any:
        return super().__call__(plain(inputs), lambda window: self._predict(window, network))

    def _predict(self, window: Tensor, network: nn.Module) -> Tensor:
        image = window[:, :1]
        network = self._adapted(network, window) if self.steps else network
        axes = [[], [2], [3], [4]] if self.flips else [[]]
        inverse = [(-network(image.flip(axis))).exp().flip(axis) for axis in axes]
        return -torch.stack(inverse).mean(0).log()

    def _adapted(self, network: nn.Module, window: Tensor) -> nn.Module:
        with torch.inference_mode(False), torch.enable_grad():
            image, *masks = window.detach().clone().split(1, 1)
            batch = {"image": image} | ({"mask": masks[0] > masks[0].max() / 2} if masks else {})
            network = deepcopy(network).eval().requires_grad_(True)
            optimizer = torch.optim.Adam(network.parameters(), self.learning_rate)
            for _ in range(self.steps):
                optimizer.zero_grad()
                self.loss(network, batch).backward()
                optimizer.step()
        return network.requires_grad_(False)

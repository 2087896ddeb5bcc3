"""UBC, with its flip averaging and test-time training."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from mbfc.errors import require
from mbfc.fields.grids import Grid
from mbfc.fields.scaling import divide_by_mean
from mbfc.losses.ubc import UBCLoss
from mbfc.methods.base import Volume
from mbfc.methods.learned import Learned

_TEST_TIME_RATE = 2e-5


def flip_averaged(network: nn.Module, image: Tensor, flips: bool) -> Tensor:
    """Return the log field, from the mean inverse field over a batch and its three flips."""
    axes = [[], [2], [3], [4]] if flips else [[]]
    inverse = [(-network(image.flip(axis))).exp().flip(axis) for axis in axes]
    return -torch.stack(inverse).mean(0).log()


def adapted(
    network: nn.Module, image: Tensor, steps: int, loss: Any, mask: Tensor | None = None
) -> nn.Module:
    """Return a copy of the network trained on one image, with its batch statistics frozen."""
    if not steps:
        return network
    with torch.inference_mode(False), torch.enable_grad():
        batch = {"image": image.detach().clone()} | ({} if mask is None else {"mask": mask.clone()})
        network = deepcopy(network).eval().requires_grad_(True)
        optimizer = torch.optim.Adam(network.parameters(), _TEST_TIME_RATE)
        for _ in range(steps):
            optimizer.zero_grad()
            (loss or UBCLoss())(network, batch).backward()
            optimizer.step()
    return network.requires_grad_(False)


@dataclass(frozen=True, kw_only=True)
class UBC(Learned):
    """An encoder trained to lower entropy (Perez-Caballero et al., 2024), for T1-weighted heads.

    Args:
        flips: Average over flips.
        steps: Steps of test-time training. The paper takes about 100.
    """

    name = "ubc"
    flips: bool = True
    steps: int = 0

    def __post_init__(self) -> None:
        require(self.steps >= 0, f"steps must be 0 or more, not {self.steps}.")
        super().__post_init__()

    def grid(self, volume: Volume) -> Grid:
        return Grid.stretched(volume.image.shape, [self.config["grid_size"]] * 3)

    def predict(self, image: Tensor, trust: Tensor | None) -> Tensor:
        batch = divide_by_mean(image)[None, None]
        loss = UBCLoss(**{k: v for k, v in self.config["loss"].items() if k != "_target_"})
        mask = None if trust is None else trust[None, None] > trust.max() / 2
        network = adapted(self.network(image.device), batch, self.steps, loss, mask)
        return flip_averaged(network, batch, self.flips)[0, 0]

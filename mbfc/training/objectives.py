"""MONAI's supervised engines, for losses that run the network themselves."""

import os
from collections.abc import Callable, Iterable, Sequence
from inspect import ismethod
from math import isfinite
from operator import itemgetter, lt
from typing import Any

import torch
import torch.distributed as dist
from ignite.engine import EventEnum, Events
from ignite.metrics import Average
from monai.engines import SupervisedEvaluator, SupervisedTrainer
from monai.inferers import Inferer, SimpleInferer
from monai.utils import set_determinism
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from mbfc.correction.estimate import checked_device
from mbfc.errors import require
from mbfc.losses.base import Batch
from mbfc.training.draws import Draws

Loss = Callable[[Any, Batch], Tensor]


class RunEvents(EventEnum):
    """Around a run. Unlike ignite's, they come before its state is read, and even if it is over."""

    STARTING = "run_starting"
    FINISHED = "run_finished"


def start(seed: int, device: str | None = None) -> torch.device:
    """Seed everything, join any other processes of ``torchrun``, and return the device."""
    set_determinism(seed)
    torch.set_flush_denormal(True)  # Denormal gradients slow a CPU down many times over.
    local = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    chosen = checked_device(device or (local if torch.cuda.is_available() else "cpu"))
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized():
        dist.init_process_group("nccl" if chosen.type == "cuda" else "gloo")
    return chosen


class _Called:
    """The network as a loss sees it. In mixed precision, the loss itself stays in float32."""

    def __init__(self, network: nn.Module, inferer: Inferer, mixed: bool) -> None:
        self.network, self.inferer = network, inferer
        self.precision = torch.autocast(
            next(network.parameters()).device.type, torch.bfloat16, mixed
        )

    def __getattr__(self, name: str) -> Any:
        member = getattr(self.network, name)
        return self.precision(member) if ismethod(member) else member

    def __call__(self, image: Tensor) -> Tensor:
        return self.precision(self.inferer)(image, self.network)


class _Objective(nn.Module):
    """A loss with its network. To ``DistributedDataParallel``, its passes are then one."""

    def __init__(self, network: nn.Module, loss: Loss, inferer: Inferer, mixed: bool) -> None:
        super().__init__()
        self.network, self.loss, self.inferer, self.mixed = network, loss, inferer, mixed

    def forward(self, batch: Batch) -> Tensor:
        device = next(self.network.parameters()).device
        moved = {key: values.to(device) for key, values in batch.items()}
        return self.loss(_Called(self.network, self.inferer, self.mixed), moved)


class ObjectiveTrainer(SupervisedTrainer):
    """Train with a loss from :mod:`mbfc.losses`. The metric ``loss`` is its mean over an epoch.

    Under ``torchrun`` each process has its own batches, and gradients are averaged. The arguments
    are those of ``SupervisedTrainer``, and:

    Args:
        mixed_precision: Run convolutions in bfloat16, unless the processor would only emulate it.
        clip: Largest norm of the gradient. A step whose gradient is not finite is left out.
    """

    def __init__(
        self,
        *,
        device: torch.device,
        max_epochs: int,
        train_data_loader: Any,
        network: nn.Module,
        optimizer: torch.optim.Optimizer,
        loss_function: Loss,
        inferer: Inferer | None = None,
        train_handlers: Sequence[Any] | None = None,
        mixed_precision: bool = False,
        clip: float = 1.0,
    ) -> None:
        require(max_epochs >= 1, f"epochs must be 1 or more, not {max_epochs}.")
        for layer in network.to(device).modules():  # The layout in which CPUs convolve fastest.
            if isinstance(layer, nn.Conv2d | nn.Conv3d | nn.ConvTranspose3d):
                layout = torch.channels_last if layer.weight.ndim == 4 else torch.channels_last_3d
                layer.to(memory_format=layout)  # type: ignore[call-overload]
        super().__init__(
            device,
            max_epochs,
            train_data_loader,
            network,
            optimizer,
            loss_function,
            inferer=inferer,
            event_names=[RunEvents],
            decollate=False,
        )
        self.clip = clip
        if torch.device(device).type == "cpu" and mixed_precision:
            mixed_precision = (
                torch.backends.mkldnn.is_available()
                and torch.ops.mkldnn._is_mkldnn_bf16_supported()
            )
        self.objective: nn.Module = _Objective(
            network, loss_function, self.inferer, mixed_precision
        )
        if dist.is_initialized():
            self.objective = DistributedDataParallel(self.objective, find_unused_parameters=True)
        Average(itemgetter("loss")).attach(self, "loss")
        self.add_event_handler(Events.EPOCH_STARTED, self._begin_epoch)
        self._register_handlers(train_handlers or [])

    def run(self) -> None:
        """Train to the last epoch."""
        if isinstance(draws := getattr(self.data_loader, "dataset", None), Draws):
            draws.check()
        self.fire_event(RunEvents.STARTING)
        if self.state.epoch < self.state.max_epochs:
            super().run()
        self.fire_event(RunEvents.FINISHED)
        if dist.is_initialized():
            dist.destroy_process_group()

    def _begin_epoch(self) -> None:
        self.network.train()
        if hasattr(draws := getattr(self.data_loader, "dataset", None), "epoch"):
            draws.epoch = self.state.epoch - 1  # type: ignore[union-attr]

    def _iteration(self, engine: Any, batchdata: Batch) -> dict[str, float]:
        self.optimizer.zero_grad()
        loss = self.objective(batchdata)
        loss.backward()
        if not nn.utils.clip_grad_norm_(self.network.parameters(), self.clip).isfinite():
            self.optimizer.zero_grad()
        self.optimizer.step()
        return {"loss": loss.item()}


class ObjectiveEvaluator(SupervisedEvaluator):
    """Validate with a loss from :mod:`mbfc.losses`. Its mean is the key metric, ``validation``."""

    def __init__(
        self,
        *,
        device: torch.device,
        val_data_loader: Iterable[Batch],
        network: nn.Module,
        loss_function: Loss,
        val_handlers: Sequence[Any] | None = None,
    ) -> None:
        super().__init__(
            device,
            val_data_loader,
            network,
            key_val_metric={"validation": Average(itemgetter("loss"))},
            metric_cmp_fn=lt,
            val_handlers=val_handlers,
            decollate=False,
        )
        self.objective = _Objective(network, loss_function, SimpleInferer(), False)

    def _iteration(self, engine: Any, batchdata: Batch) -> dict[str, float]:
        with self.mode(self.network):
            loss = float(self.objective(batchdata))
        require(isfinite(loss), "training diverged. Lower --learning_rate, in a new --output_dir.")
        return {"loss": loss}

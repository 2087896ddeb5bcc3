"""MONAI's supervised engines, for losses that run the network themselves."""

import atexit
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
    """Prepare this process for training: seed it, and join any other processes of ``torchrun``.

    Args:
        seed: The seed of torch, NumPy and MONAI.
        device: A device's name. By default this process's GPU, or the CPU if there is none.

    Returns:
        The device. A GPU is also made the current one.
    """
    set_determinism(seed)
    torch.set_flush_denormal(True)  # Denormal gradients slow a CPU down many times over.
    if not device:
        device = "cuda" if torch.cuda.is_available() else "cpu"
    if str(device) == "cuda":  # Under torchrun, each process takes a GPU of its own.
        device = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    chosen = checked_device(device)
    if chosen.type == "cuda":
        torch.cuda.set_device(chosen)  # Otherwise NCCL and ignite put their tensors on GPU 0.
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized():
        dist.init_process_group("nccl" if chosen.type == "cuda" else "gloo")
        atexit.register(_leave_process_group)
    return chosen


def _leave_process_group() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def _use_channels_last(network: nn.Module) -> None:
    """Store the convolutions' kernels in the layout in which CPUs convolve fastest."""
    for layer in network.modules():
        if isinstance(layer, nn.Conv2d | nn.Conv3d | nn.ConvTranspose3d):
            layout = torch.channels_last if layer.weight.ndim == 4 else torch.channels_last_3d
            layer.to(memory_format=layout)  # type: ignore[call-overload]


def _cpu_has_bfloat16() -> bool:
    """Say whether it has the instructions. On early AVX-512, oneDNN only emulates them, slowly."""
    if not (torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()):
        return False
    has_instructions = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: True)
    return torch.backends.cpu.get_cpu_capability() != "AVX512" or has_instructions()


class _NetworkForLoss:
    """The network as a loss sees it: called through the inferer, and in the chosen precision.

    Only the network's own methods run in mixed precision. The loss itself stays in float32.
    """

    def __init__(self, network: nn.Module, inferer: Inferer, *, mixed_precision: bool) -> None:
        self.network = network
        self.inferer = inferer
        device_type = next(network.parameters()).device.type
        self.autocast = torch.autocast(device_type, torch.bfloat16, enabled=mixed_precision)

    def __getattr__(self, name: str) -> Any:
        member = getattr(self.network, name)
        return self.autocast(member) if ismethod(member) else member

    def __call__(self, image: Tensor) -> Tensor:
        with self.autocast:
            return self.inferer(image, self.network)


class _Objective(nn.Module):
    """A loss with its network, as one module.

    ``DistributedDataParallel`` allows one forward pass for each backward pass, and some losses run
    the network several times.
    """

    def __init__(
        self, network: nn.Module, loss: Loss, inferer: Inferer, *, mixed_precision: bool
    ) -> None:
        super().__init__()
        self.network = network
        self.loss = loss
        self.inferer = inferer
        self.mixed_precision = mixed_precision

    def forward(self, batch: Batch | list[Batch]) -> Tensor:
        if isinstance(batch, list):  # Examples that could not be stacked.
            return torch.stack([self.forward(part) for part in batch]).mean()
        device = next(self.network.parameters()).device
        batch = {key: values.to(device) for key, values in batch.items()}
        network = _NetworkForLoss(self.network, self.inferer, mixed_precision=self.mixed_precision)
        return self.loss(network, batch)


class ObjectiveTrainer(SupervisedTrainer):
    """Train with a loss from :mod:`mbfc.losses`. The metric ``loss`` is its mean over an epoch.

    Under ``torchrun`` each process has its own batches, and gradients are averaged. The arguments
    that are not listed here are those of MONAI's ``SupervisedTrainer``. :class:`Trainer` puts one
    together with its loaders and handlers, and has an example.

    Args:
        loss_function: Called as ``loss(network, batch)``.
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
        _use_channels_last(network.to(device))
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
        if mixed_precision and torch.device(device).type == "cpu":
            mixed_precision = _cpu_has_bfloat16()
        self.objective: nn.Module = _Objective(
            network, loss_function, self.inferer, mixed_precision=mixed_precision
        )
        if dist.is_initialized():
            self.objective = DistributedDataParallel(self.objective, find_unused_parameters=True)
        Average(itemgetter("loss")).attach(self, "loss")
        self.add_event_handler(Events.EPOCH_STARTED, self._begin_epoch)
        self._register_handlers(train_handlers or [])

    def run(self) -> None:
        """Train to the last epoch."""
        dataset = getattr(self.data_loader, "dataset", None)
        if isinstance(dataset, Draws):
            dataset.check()
        self.fire_event(RunEvents.STARTING)
        if self.state.epoch < self.state.max_epochs:
            super().run()
        self.fire_event(RunEvents.FINISHED)
        if dist.is_initialized():
            dist.barrier()  # A further run may read the weights that the first process wrote.

    def _begin_epoch(self) -> None:
        self.network.train()
        dataset: Any = getattr(self.data_loader, "dataset", None)
        if hasattr(dataset, "epoch"):
            dataset.epoch = self.state.epoch - 1  # Ignite counts from 1.

    def _iteration(self, engine: Any, batchdata: Batch) -> dict[str, float]:
        self.optimizer.zero_grad()
        loss = self.objective(batchdata)
        loss.backward()
        gradient_norm = nn.utils.clip_grad_norm_(self.network.parameters(), self.clip)
        if not gradient_norm.isfinite():
            self.optimizer.zero_grad()
        self.optimizer.step()
        return {"loss": loss.item()}


class ObjectiveEvaluator(SupervisedEvaluator):
    """Validate with a loss from :mod:`mbfc.losses`. Its mean is the key metric, ``validation``.

    The arguments are those of MONAI's ``SupervisedEvaluator``, and the ``loss_function``.
    """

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
        self.objective = _Objective(network, loss_function, SimpleInferer(), mixed_precision=False)

    def _iteration(self, engine: Any, batchdata: Batch) -> dict[str, float]:
        with self.mode(self.network):
            loss = float(self.objective(batchdata))
        require(isfinite(loss), "training diverged. Lower --learning_rate, in a new --output_dir.")
        return {"loss": loss}

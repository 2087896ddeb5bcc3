"""A whole training run in one component."""

from collections.abc import Sequence
from functools import partial
from math import cos, pi
from pathlib import Path
from typing import Any

import torch
from monai.handlers import LrScheduleHandler, StatsHandler, ValidationHandler
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR
from torch.utils.data import DataLoader

from mbfc.losses.base import Batch
from mbfc.training.checkpoints import AtomicCheckpointSaver, RunState
from mbfc.training.draws import Draws
from mbfc.training.objectives import Loss, ObjectiveEvaluator, ObjectiveTrainer, start

__all__ = ["Trainer", "start"]  # The first release defined start here.

_WARM_UP_STEPS = 50


def _share_of_learning_rate(total_steps: int, steps_done: int) -> float:
    """Rise along a line, for at most a quarter of the run, and fall to 0 along a cosine."""
    warm_up = min(1, (steps_done + 1) / min(_WARM_UP_STEPS, total_steps / 4))
    return warm_up * (1 + cos(pi * steps_done / total_steps)) / 2


def _collate(examples: Sequence[dict[str, Tensor]]) -> Batch | list[Batch]:
    """Stack examples, or make each a batch of its own if their images differ in shape."""
    if len({example["image"].shape for example in examples if "image" in example}) <= 1:
        return Draws.collate(examples)
    return [Draws.collate([example]) for example in examples]


class Trainer(ObjectiveTrainer):
    """An :class:`ObjectiveTrainer` with its loaders, validation and handlers put together.

    It writes ``checkpoint.pt``, and as ``model.pt`` the best weights so far. It resumes from
    ``output_dir`` if a run is there.

    Args:
        network: The network.
        loss: An objective from :mod:`mbfc.losses`.
        sources: MONAI datasets with a ``Compose``. Examples are drawn from each in turn.
        val_sources: The same for validation, whose examples are drawn once.
        optimizer: Its learning rate warms up, then falls to 0 along a cosine.
        output_dir: The run's folder.
        device: As :func:`start` returns it.
        epochs: Epochs of the whole run. Each ends with a validation and a checkpoint.
        steps_per_epoch: Batches in an epoch.
        batch_size: Examples in a batch. If they differ in shape, each goes through the loss alone.
        late_loss: An objective that takes the place of ``loss`` in the second half of the epochs.
        val_loss: What selects the weights; lower is better. By default the last of those two.
        val_examples: Examples to validate on.
        seed: The seed of the examples.
        mixed_precision: Run convolutions in bfloat16.
        clip: Largest norm of the gradient.
        num_workers: Processes that make examples. They do not change the result.
        keep_last: Write the latest weights as ``model.pt``, and not the best.

    Example:
        >>> import torch
        >>> from monai.data import Dataset
        >>> from monai.transforms import Compose
        >>> from mbfc.losses import FieldError
        >>> from mbfc.training import RandPictured, Trainer, pictures
        >>> from mbfc.transforms import RandAddBiasFieldd
        >>> shade = RandAddBiasFieldd("image", prob=1, field_key="field")
        >>> source = Dataset(pictures(1), Compose([RandPictured(16, photographs=0), shade]))
        >>> network = torch.nn.Conv2d(1, 1, 3, padding=1)
        >>> trainer = Trainer(
        ...     network=network, loss=FieldError(), sources=[source], val_sources=[source],
        ...     optimizer=torch.optim.Adam(network.parameters()), output_dir="run", device="cpu",
        ...     epochs=1, steps_per_epoch=2, batch_size=1, val_examples=1,
        ... )
        >>> trainer.run()
        epoch 1/1: loss ...
        The best weights, with validation ..., are ...model.pt
    """

    def __init__(
        self,
        *,
        network: nn.Module,
        loss: Loss,
        sources: Sequence[Any],
        val_sources: Sequence[Any],
        optimizer: torch.optim.Optimizer,
        output_dir: str | Path,
        device: torch.device,
        epochs: int,
        steps_per_epoch: int,
        batch_size: int,
        late_loss: Loss | None = None,
        val_loss: Loss | None = None,
        val_examples: int = 16,
        seed: int = 0,
        mixed_precision: bool = False,
        clip: float = 1.0,
        num_workers: int = 0,
        keep_last: bool = False,
    ) -> None:
        loader = partial(DataLoader, batch_size=batch_size, collate_fn=_collate)
        training_draws = Draws(sources, steps_per_epoch * batch_size, seed)
        validation_draws = Draws(val_sources, val_examples, seed, fixed=True)
        best_saver = AtomicCheckpointSaver(
            output_dir, {"network": network}, "model.pt", best_only=not keep_last
        )
        evaluator = ObjectiveEvaluator(
            device=device,
            val_data_loader=loader(validation_draws),
            network=network,
            loss_function=val_loss or late_loss or loss,
            val_handlers=[best_saver],
        )
        total_steps = max(epochs, 1) * steps_per_epoch  # Fewer epochs are refused just below.
        scheduler = LambdaLR(optimizer, partial(_share_of_learning_rate, total_steps))
        schedule = LrScheduleHandler(scheduler, print_lr=False, epoch_level=False)
        run = RunState(output_dir, evaluator=evaluator, best_saver=best_saver, schedule=schedule)

        def loss_of_epoch(network: Any, batch: Batch) -> Tensor:
            if late_loss is not None and self.state.epoch > epochs // 2:
                return late_loss(network, batch)
            return loss(network, batch)

        super().__init__(
            device=device,
            max_epochs=epochs,
            train_data_loader=loader(training_draws, num_workers=num_workers),
            network=network,
            optimizer=optimizer,
            loss_function=loss if late_loss is None else loss_of_epoch,
            train_handlers=[
                run,
                schedule,
                ValidationHandler(1, evaluator),
                AtomicCheckpointSaver(output_dir, {"run": run}, "checkpoint.pt"),
                StatsHandler(iteration_log=False, epoch_print_logger=run.report),
            ],
            mixed_precision=mixed_precision,
            clip=clip,
        )

"""Saving a run so that a kill loses nothing, and resuming it."""

import time
import warnings
from math import inf
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from ignite.engine import Events
from ignite.handlers import Checkpoint
from monai.handlers import CheckpointSaver

from mbfc.backend.state_dicts import load_state, read_checkpoint
from mbfc.errors import require
from mbfc.io.staging import Staging
from mbfc.training.objectives import RunEvents
from mbfc.training.soap import SOAP

FORMAT_VERSION = 2  # Version 1 has no fingerprints of the data, and the layers' earlier names.


def read_state(path: Path) -> dict[str, Any]:
    """Read a run's ``checkpoint.pt``."""
    state = read_checkpoint(path)
    require(
        state.get("format_version") in range(1, FORMAT_VERSION + 1),
        f"{path}: its format version is {state.get('format_version')}, but this mbfc reads 1 to "
        f"{FORMAT_VERSION}. Upgrade mbfc, or train into another --output_dir.",
    )
    return state


def _is_first_process() -> bool:
    return not dist.is_initialized() or dist.get_rank() == 0


def _say(message: str) -> None:
    """Print once, however many processes train."""
    if _is_first_process():
        print(message, flush=True)


class AtomicCheckpointSaver(CheckpointSaver):
    """MONAI's saver, except that a kill leaves either the old file or the new one.

    Args:
        save_dir: The folder.
        save_dict: What to save. A single entry is saved as its plain state dict.
        filename: The file.
        best_only: Save only when the engine's key metric is the lowest so far, not every epoch.
    """

    def __init__(
        self, save_dir: Any, save_dict: dict[str, Any], filename: str, *, best_only: bool = False
    ) -> None:
        super().__init__(
            str(save_dir),
            save_dict,
            name=__name__,
            save_key_metric=best_only,
            key_metric_negative_sign=True,
            save_interval=0 if best_only else 1,
            n_saved=1,
        )
        self.path = Path(str(save_dir), filename)
        self.best_only = best_only
        # MONAI has no argument for how a file is written, so its ignite handler is given ours.
        self.checkpoint: Any = self._key_metric_checkpoint or self._interval_checkpoint
        self.checkpoint.save_handler = self._write

    def set_best(self, metric: float) -> None:
        """Take the existing file to have this metric, so that only better weights replace it."""
        self.checkpoint._saved = [Checkpoint.Item(-metric, self.path.name)]

    def _write(self, state: dict[str, Any], *_: Any) -> None:
        if not _is_first_process():
            return
        portable = dict(state)
        for name, value in state.items():
            if torch.is_tensor(value):  # Weights are stored for any device and any layout.
                portable[name] = value.cpu().contiguous()
        with Staging() as staging:
            torch.save(portable, staging.path(self.path))


class RunState:
    """A handler that resumes from ``checkpoint.pt``, and the state that a saver writes there.

    The schedule is replayed rather than stored, so a resumed run follows its config.

    Args:
        output_dir: The run's folder.
        evaluator: The :class:`ObjectiveEvaluator`.
        best_saver: Its saver of the best weights.
        schedule: The trainer's ``LrScheduleHandler``.
    """

    def __init__(
        self, output_dir: Any, *, evaluator: Any, best_saver: AtomicCheckpointSaver, schedule: Any
    ) -> None:
        self.path = Path(str(output_dir), "checkpoint.pt")
        self.evaluator = evaluator
        self.best_saver = best_saver
        self.schedule = schedule
        self.fingerprints: dict[str, str | None] = {}
        self.epoch_started_at = 0.0

    def attach(self, engine: Any) -> None:
        """Join an :class:`ObjectiveTrainer`."""
        self.trainer = engine
        engine.add_event_handler(RunEvents.STARTING, self._start)
        engine.add_event_handler(Events.EPOCH_STARTED, self._start_clock)
        engine.add_event_handler(RunEvents.FINISHED, self._finish)

    @property
    def best(self) -> float:
        """The lowest validation so far."""
        state = self.evaluator.state
        has_validated = state.best_metric_epoch != -1
        return float(state.best_metric) if has_validated else inf

    def state_dict(self) -> dict[str, Any]:
        """Return all that resuming needs."""
        return {
            "format_version": FORMAT_VERSION,
            "epoch": self.trainer.state.epoch,
            "best": self.best,
            "network": self.trainer.network.state_dict(),
            "optimizer": self.trainer.optimizer.state_dict(),
            "data": self.fingerprints,
        }

    def report(self, engine: Any) -> None:
        """Print an epoch's line, for a ``StatsHandler``."""
        state = engine.state
        validation = self.evaluator.state.metrics.get("validation", inf)
        seconds = time.monotonic() - self.epoch_started_at
        _say(
            f"epoch {state.epoch}/{state.max_epochs}: loss {state.metrics['loss']:.5f}, "
            f"validation {validation:.5f}, best {self.best:.5f}, {seconds:.0f} s"
        )

    def _start_clock(self) -> None:
        self.epoch_started_at = time.monotonic()

    def _finish(self) -> None:
        if self.best_saver.best_only:
            _say(f"The best weights, with validation {self.best:.5f}, are {self.best_saver.path}")
        else:
            _say(f"The last weights are {self.best_saver.path}")

    def _start(self) -> None:
        for part, engine in (("training", self.trainer), ("validation", self.evaluator)):
            dataset: Any = getattr(engine.data_loader, "dataset", None)
            has_fingerprint = hasattr(dataset, "fingerprint")
            self.fingerprints[part] = dataset.fingerprint() if has_fingerprint else None
        if self.path.exists():
            self._resume(read_state(self.path))

    def _resume(self, stored: dict[str, Any]) -> None:
        load_state(self.trainer.network, stored["network"], self.path)
        state = self.trainer.state
        state.epoch = stored["epoch"]
        state.iteration = stored["epoch"] * state.epoch_length
        self._replay_schedule()

        changed_parts = []
        for part, fingerprint in stored.get("data", {}).items():
            if fingerprint != self.fingerprints[part]:
                changed_parts.append(part)
        if changed_parts:
            _say(
                f"Warning: the {' and '.join(changed_parts)} data have changed since {self.path} "
                "was written. To start afresh, use another --output_dir."
            )

        same_recipe = SOAP.wrote(stored["optimizer"]) == isinstance(self.trainer.optimizer, SOAP)
        if same_recipe:
            self._restore_optimizer(stored["optimizer"])
            if "validation" not in changed_parts:  # Otherwise the old score cannot be compared.
                self._restore_best(stored["best"])
        else:
            _say(f"{self.path} comes from another recipe. Only its weights and its epoch are kept.")
        _say(f"Resuming after epoch {state.epoch}, from {self.path}")

    def _replay_schedule(self) -> None:
        state = self.trainer.state
        steps = state.epoch if self.schedule.epoch_level else state.iteration
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Torch objects to a schedule that runs ahead.
            for _ in range(steps):
                self.schedule(self.trainer)

    def _restore_optimizer(self, stored: dict[str, Any]) -> None:
        """Take the stored moments, but the learning rate and other settings of today's config."""
        optimizer = self.trainer.optimizer
        settings = optimizer.state_dict()["param_groups"]
        optimizer.load_state_dict({"state": stored["state"], "param_groups": settings})

    def _restore_best(self, best: float) -> None:
        self.evaluator.state.best_metric = best
        self.evaluator.state.best_metric_epoch = self.trainer.state.epoch
        if self.best_saver.path.exists():
            self.best_saver.set_best(best)

"""Fine-tuning a bundle on the studies, as a training task."""

import shutil
import subprocess
import sys
import tempfile
from math import isfinite
from pathlib import Path
from typing import Any

from monailabel.interfaces.tasks.train import TrainTask

from mbfc.bundles.folders import shipped
from mbfc.errors import MbfcError, require
from mbfc.io.discovery.companions import is_companion, mask_file_for
from mbfc.io.discovery.folder_survey import scans_in
from mbfc.io.discovery.single_input import scan_type_of
from mbfc.io.staging import Staging
from mbfc.io.text import read_json
from mbfc.label.files import Studies, confine
from mbfc.label.models import Model
from mbfc.label.requests import (
    COMMON_ENTRIES,
    Request,
    check_entries,
    device_of,
    refusing_bad_input,
)

# Each number that a client may set, under MONAI Label's usual name, and its id in the config.
_IDS = {
    "max_epochs": "epochs",
    "learning_rate": "learning_rate",
    "steps_per_epoch": "steps_per_epoch",
    "train_batch_size": "batch_size",
    "val_examples": "val_examples",
}


def finetune_config(model: Model) -> Path:
    """Return where a model's bundle keeps its config for fine-tuning, if it has one."""
    return Path(model.files.get("bundle") or shipped(model.method), "configs", "finetune.json")


class FineTuningTask(TrainTask):
    """Runs a bundle's ``finetune.json`` on all stored scans, starting from the bundle's weights.

    Args:
        config_file: That config.
        weights: Where to keep the result. It is replaced only by a run that succeeds.
    """

    def __init__(self, config_file: Path, weights: Path) -> None:
        super().__init__("Fine-tunes the network on the stored scans. It needs no labels.")
        self.config_file = config_file
        self.weights = weights

    def config(self) -> dict[str, Any]:
        stated = read_json(self.config_file)
        return {name: stated[config_id] for name, config_id in _IDS.items() if config_id in stated}

    def check(self, request: Request) -> None:
        """Refuse a request whose options are wrong."""
        check_entries(request, [*_IDS, "device"], [*COMMON_ENTRIES, "local_rank"])
        _flags(request)

    def __call__(self, request: Request, datastore: Studies) -> dict[str, Any]:
        with refusing_bad_input(), tempfile.TemporaryDirectory() as folder:
            self.check(request)
            confine(self.weights, datastore.folder)
            scans, run = Path(folder, "scans"), Path(folder, "run")
            scans.mkdir()
            for path in filter(_is_for_training, datastore.served_files()):
                (scans / path.name).symlink_to(path)
            self._train([*_data_flags(scans), "--output_dir", str(run), *_flags(request)])
            with Staging() as staging:
                shutil.copyfile(run / "model.pt", staging.path(self.weights))
        return {"weights": str(self.weights)}

    def _train(self, flags: list[str]) -> None:
        """Train in a process of its own, since training sets torch's seeds and threads."""
        command = [sys.executable, "-m", "monai.bundle", "run", "--config_file"]
        command += [str(self.config_file), *flags]
        cause = "see the server's log."
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        ) as process:
            for line in process.stdout or ():
                print(line, end="", flush=True)  # MONAI Label shows these lines as the status.
                if line.startswith("mbfc.errors."):
                    cause = line.partition(": ")[2].strip()
        if process.returncode != 0:
            raise MbfcError(f"the training failed: {cause}")


def _is_for_training(path: Path) -> bool:
    """Say whether a file is of use. Phase images and the like have no field to learn."""
    if is_companion(path):
        return True
    try:
        scan_type_of(path).check_fitted()
    except MbfcError as error:
        print(f"Skipped {path.name}: {error}", flush=True)
        return False
    return True


def _data_flags(scans: Path) -> list[str]:
    paths = scans_in(scans)
    require(len(paths) > 1, "training needs two scans or more. Upload another.")
    has_masks = any(mask_file_for(path, "mask", [path]) for path in paths)
    return ["--dataset_dir", str(scans), *(["--mask_dir", str(scans)] if has_masks else [])]


def _flags(request: Request) -> list[str]:
    """Return a request's options as flags. A config would evaluate text, so none is passed on."""
    flags = ["--device", device_of(request) or "cpu"] if "device" in request else []
    for name, config_id in _IDS.items():
        if name in request:
            kind = float if name == "learning_rate" else int
            flags += [f"--{config_id}", repr(_positive_number(name, request[name], kind))]
    return flags


def _positive_number(name: str, value: Any, kind: type) -> float:
    try:
        number = kind(str(value))
    except ValueError:
        number = 0
    wanted = "a whole number" if kind is int else "a number"
    require(isfinite(number) and number > 0, f"{name} must be {wanted} above 0, not {value!r}.")
    return number

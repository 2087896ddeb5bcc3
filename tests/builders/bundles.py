"""Bundles' configs, copies of bundles, and short training runs."""

import json
import shutil
from pathlib import Path

from helpers import ROOT, run_config

from mbfc.methods import METHODS

LEARNED = [name for name in METHODS if name != "n4"]
SHORT_RUN = {
    "epochs": 1,
    "steps_per_epoch": 2,
    "batch_size": 2,
    "val_examples": 2,
    "mixed_precision": False,
}
SMALL_GRID = {"grid_size": 32, "grid_spacing_mm": None, "patch_size": 24}


def config_paths(bundle, *names):
    """The shipped configs of these names, such as ``"train", "paper"``."""
    return [str(ROOT / "bundles" / bundle / "configs" / f"{name}.json") for name in names]


def edit_config(path, **changes):
    config = json.loads(Path(path).read_text("utf-8"))
    Path(path).write_text(json.dumps(config | changes))


def copy_bundle(bundle, **changes):
    """Copy a bundle to ``mine``, and change ids of its inference and training configs."""
    folder = Path(shutil.copytree(ROOT / "bundles" / bundle, "mine"))
    for name in ("inference.json", "train.json"):
        if changes and (folder / "configs" / name).exists():
            edit_config(folder / "configs" / name, **changes)
    return folder


def train(bundle, *overlays, **overrides):
    """Run a bundle's training for two steps."""
    ids = dict(SHORT_RUN)
    if bundle == "implicit":
        ids["grid_size"] = 32
    run_config(*config_paths(bundle, "train", *overlays), **ids | overrides)

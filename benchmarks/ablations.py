"""Train the papers' ablations, whose weights do not ship. Finished runs are skipped."""

import json
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarks.harness.arguments import parser_for
from mbfc.bundles.folders import read_config, shipped

SEEDS = (0, 1, 2)
GRID_SIZES = (3, 5, 7, 9, 11, 13)  # UBC's control points along each axis.


@dataclass(frozen=True)
class Ablation:
    """A bundle's training with something changed.

    Attributes:
        bundle: The name of a shipped bundle.
        overlay: A config of that bundle, which is laid over ``train.json``.
        overrides: Other values for some of the config's ids.
        finetune: Start from weights that ship.
        uses_labels: Train on heads that are simulated from label maps.
        uses_scans: Train on IXI's scans.
    """

    bundle: str
    overlay: str | None = None
    overrides: dict[str, Any] = field(default_factory=dict)
    finetune: bool = False
    uses_labels: bool = True
    uses_scans: bool = True


def _biasnet(overlay: str | None, seed: int) -> Ablation:
    """Train on the paper's kind of data, at half the width so that six runs stay short."""
    overrides = {
        "network_def#width": 32,
        "contrast": "t1w",
        "scalp": None,
        "field_kinds": "brainweb",
        "field_strength": [0.2, 0.6],
        "scans_per_head": 1,
        "epochs": 3,
        "seed": seed,
    }
    return Ablation("biasnet", overlay, overrides, uses_scans=False)


def _ubc(grid_size: int) -> Ablation:
    overrides = {
        "network_def#control_points": grid_size,
        "epochs": 2,
        "learning_rate": 0.001,
        "weights_name": "model_v2.pt",  # The weights that train.json made.
    }
    return Ablation("ubc", overrides=overrides, finetune=True, uses_labels=False)


ABLATIONS = {
    "s2dnets_with_tv": Ablation("s2dnets", "with_tv.json"),
    "s2dnets_less_tv": Ablation("s2dnets", "with_tv.json", {"loss#tv": 0.15}),
    "s2dnets_no_tv": Ablation("s2dnets", "no_tv.json"),
    **{f"biasnet_log_gabor_{seed}": _biasnet(None, seed) for seed in SEEDS},
    **{f"biasnet_no_log_gabor_{seed}": _biasnet("no_log_gabor.json", seed) for seed in SEEDS},
    **{f"ubc_grid_{size}": _ubc(size) for size in GRID_SIZES},
}


def corrector_of_run(name: str, runs: Path) -> str:
    """Make a finished run into a bundle, and return the corrector that uses it."""
    ablation, folder = ABLATIONS[name], runs / name
    if not (folder / "model.pt").exists():
        raise SystemExit(f"{folder}: there is no model.pt. Run benchmarks.ablations first.")
    config = read_config(shipped(ablation.bundle), ablation.overlay)
    for key, value in ablation.overrides.items():
        if key.startswith("network_def#"):
            config["network_def"][key.removeprefix("network_def#")] = value
    (folder / "inference.json").write_text(json.dumps(config))
    return f"{ablation.bundle} bundle={folder} checkpoint={folder / 'model.pt'}"


def training_command(ablation: Ablation, data: Path, output: Path, num_workers: int) -> list[str]:
    """Return the command line that trains an ablation."""
    configs = ["train.json"]
    if ablation.finetune:
        configs.append("finetune.json")
    if ablation.overlay:
        configs.append(ablation.overlay)
    settings = {
        "config_file": [str(shipped(ablation.bundle) / "configs" / name) for name in configs],
        "output_dir": output,
        "num_workers": num_workers,
    }
    if ablation.uses_scans:
        settings |= {"dataset_dir": data / "ixi/train", "val_dir": data / "ixi/val"}
    if ablation.uses_labels:
        settings["labels_dir"] = data / "heads/train"
    flags = [f"--{key}={value}" for key, value in (settings | ablation.overrides).items()]
    return [sys.executable, "-m", "monai.bundle", "run", *flags]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = parser_for(__doc__)
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="where the runs go")
    parser.add_argument("--only", default="", help="train only the runs whose names start so")
    parser.add_argument("--num_workers", type=int, default=0, help="processes that load data")
    arguments = parser.parse_args(argv)
    for name, ablation in ABLATIONS.items():
        output = arguments.runs / name
        if name.startswith(arguments.only) and not (output / "done").exists():
            command = training_command(ablation, arguments.data, output, arguments.num_workers)
            subprocess.run(command, check=True)
            (output / "done").touch()


if __name__ == "__main__":
    main()

"""Train the papers' ablations, whose weights do not ship. Runs that are done are passed over."""

import argparse
import json
import sys
from dataclasses import dataclass, field
from pathlib import Path
from subprocess import run
from typing import Any

from mbfc.bundles.folders import read_config, shipped

SEEDS = (0, 1, 2)
GRIDS = (3, 5, 7, 9, 11, 13)


@dataclass(frozen=True)
class Ablation:
    """A bundle's training, with perhaps an overlay and other values for some ids.

    ``finetune`` starts from the shipped weights. ``labels`` and ``scans`` say which data it gets.
    """

    bundle: str
    overlay: str | None = None
    ids: dict[str, Any] = field(default_factory=dict)
    finetune: bool = False
    labels: bool = True
    scans: bool = True


# The paper's kind of data, and half the width, so that six runs stay short.
_BIASNET = {
    "network_def#width": 32,
    "contrast": "t1w",
    "field_kinds": "brainweb",
    "field_strength": [0.2, 0.6],
    "scans_per_head": 1,
    "epochs": 3,
}
ABLATIONS = {
    "s2dnets_with_tv": Ablation("s2dnets", "with_tv.json"),
    "s2dnets_less_tv": Ablation("s2dnets", "with_tv.json", {"loss#tv": 0.15}),
    "s2dnets_no_tv": Ablation("s2dnets", "no_tv.json"),
    **{
        f"biasnet_{name}_{seed}": Ablation(
            "biasnet", overlay, _BIASNET | {"seed": seed}, scans=False
        )
        for seed in SEEDS
        for name, overlay in (("log_gabor", None), ("no_log_gabor", "no_log_gabor.json"))
    },
    **{
        f"ubc_grid_{n}": Ablation(
            "ubc",
            ids={"network_def#control_points": n, "epochs": 2, "learning_rate": 0.001},
            finetune=True,
            labels=False,
        )
        for n in GRIDS
    },
}


def row_of(name: str, runs: Path) -> str:
    """Return the row that scores an ablation's run, which becomes a bundle for that."""
    ablation, folder = ABLATIONS[name], runs / name
    if not (folder / "model.pt").exists():
        raise SystemExit(f"{folder}: there is no model.pt. Run benchmarks/ablations.py first.")
    config = read_config(shipped(ablation.bundle), ablation.overlay)
    for key, value in ablation.ids.items():
        if key.startswith("network_def#"):
            config["network_def"][key.partition("#")[2]] = value
    (folder / "inference.json").write_text(json.dumps(config))
    return f"{ablation.bundle} bundle={folder} checkpoint={folder / 'model.pt'}"


def main() -> None:
    """Train."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data folder; see docs/results.md")
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="where the runs go")
    parser.add_argument("--only", default="", help="the start of the runs' names")
    parser.add_argument("--num_workers", default=0, help="as for the bundles")
    a = parser.parse_args()
    for name, ablation in ABLATIONS.items():
        if (a.runs / name / "done").exists() or not name.startswith(a.only):
            continue
        configs = shipped(ablation.bundle) / "configs"
        names = ("train.json", "finetune.json" if ablation.finetune else None, ablation.overlay)
        files = [str(configs / file) for file in names if file]
        ids = {"config_file": files, "output_dir": a.runs / name, "num_workers": a.num_workers}
        if ablation.scans:
            ids |= {"dataset_dir": a.data / "ixi/train", "val_dir": a.data / "ixi/val"}
        if ablation.labels:
            ids["labels_dir"] = a.data / "heads/train"
        flags = [f"--{key}={value}" for key, value in (ids | ablation.ids).items()]
        run([sys.executable, "-m", "monai.bundle", "run", *flags], check=True)
        (a.runs / name / "done").touch()


if __name__ == "__main__":
    main()

"""Training in several phases, from one command."""

import gc
from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

from mbfc.bundles.call_stack import running_launch, running_workflow
from mbfc.bundles.folders import config_file, shipped
from mbfc.errors import require
from mbfc.io.staging import Staging
from mbfc.io.text import read_json

_CHECK = "$mbfc.bundles.check("  # This step looks at the running workflow, and has done its work.


def train_later_phases(bundle: str, overlays: Sequence[str]) -> None:
    """Go on from the running ``train.json``, whose training has ended, with one overlay at a time.

    Each phase has the overlays so far, starts from the weights of the phase before, and runs
    in the folder ``phase_N`` of ``output_dir``. An id that the user has changed keeps that value in
    every phase. A phase that was interrupted resumes. In the end ``output_dir`` holds the last
    phase's weights as ``model.pt``, and the first's in the folder ``phase_1``.

    Args:
        bundle: The name of the shipped bundle. What differs from its config is the user's.
        overlays: Names of files in the running bundle's ``configs/``.
    """
    if not overlays:
        return
    from monai.bundle import ConfigParser

    workflow = running_workflow()
    require(workflow, "later phases need python -m monai.bundle run. Set later_phases to [].")
    running = workflow.parser
    as_shipped = ConfigParser(read_json(config_file(shipped(bundle), "train.json")))
    launch = running_launch()
    flags = [name.replace("#", "::") for name in launch.overridden_ids] if launch else []
    configs = Path(str(running.get_parsed_content("bundle_root")), "configs")
    output_dir = Path(str(running.get_parsed_content("output_dir")))

    weights = output_dir / "phase_1" / "model.pt"
    # An earlier run has put its result in the place of the first phase's weights, and kept a copy.
    result, earlier_result = output_dir / "model.pt", output_dir / "phase_1" / "replaced_by.pt"
    if not (earlier_result.exists() and earlier_result.read_bytes() == result.read_bytes()):
        _copy(result, weights)
    config = deepcopy(running.get())
    config["initialize"] = [step for step in config["initialize"] if not step.startswith(_CHECK)]
    for number, name in enumerate(overlays, start=2):
        phase = ConfigParser(config)
        for key, value in read_json(configs / name).items():
            if key not in flags and running.get(key) == as_shipped.get(key):
                phase[key] = value
        folder = output_dir / f"phase_{number}"
        config = phase.get() | {"initial_weights": str(weights), "output_dir": str(folder)}
        _train(ConfigParser(deepcopy(config)))
        weights = folder / "model.pt"
        gc.collect()  # Frees the phase's cached volumes, which take gigabytes.
    _copy(weights, earlier_result)
    _copy(weights, result)


def _train(parser: Any) -> None:
    parser.get_parsed_content("initialize")
    parser.get_parsed_content("trainer").run()


def _copy(source: Path, target: Path) -> None:
    """Copy weights whole or not at all. Under ``torchrun``, one process does so for all."""
    import torch.distributed as dist

    if not dist.is_initialized() or dist.get_rank() == 0:
        with Staging() as staging:
            staging.path(target).write_bytes(source.read_bytes())
    if dist.is_initialized():
        dist.barrier()

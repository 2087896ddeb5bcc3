"""The state from which a killed run resumes."""

from pathlib import Path
from typing import Any

import torch

from mbfc.errors import require
from mbfc.io.staging import Staging
from mbfc.networks.weights import read_checkpoint

FORMAT_VERSION = 1


def save(contents: dict[str, Any], path: Path) -> None:
    """Write tensors so that a kill leaves either the old file or the new one."""
    with Staging() as staging:
        torch.save(contents, staging.path(path))


def save_state(state: dict[str, Any], path: Path) -> None:
    """Write a run's state, with the version of its format."""
    save({"format_version": FORMAT_VERSION, **state}, path)


def read_state(path: Path) -> dict[str, Any]:
    """Read what :func:`save_state` wrote."""
    state = read_checkpoint(path)
    require(
        state.get("format_version") == FORMAT_VERSION,
        f"{path}: its format version is {state.get('format_version')}, but this mbfc reads "
        f"{FORMAT_VERSION}. Upgrade mbfc, or train into another --output_dir.",
    )
    return state

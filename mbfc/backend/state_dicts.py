"""Loading weights: safely, and only when every one fits."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from mbfc.errors import MbfcError, require
from mbfc.legacy import with_current_tensor_names


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    """Read a file of tensors without running any code in it."""
    require(Path(path).is_file(), f"{path}: no such file. Check the path of the weights.")
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # Pickle, zip and torch each raise classes of their own.
        raise MbfcError(
            f"{path}: this is damaged, or holds more than tensors. Give a plain state dict."
        ) from error
    require(isinstance(stored, dict), f"{path}: this is no state dict. Give a bundle's model.pt.")
    return stored


def mismatches(network: nn.Module, state: dict[str, Any]) -> list[str]:
    """Describe each tensor that does not fit the network."""
    expected = network.state_dict()
    state = with_current_tensor_names(network, state)
    problems = [f"{name} is missing" for name in expected if name not in state]
    problems += [f"{name} is not in the network" for name in state if name not in expected]
    for name, tensor in expected.items():
        if name not in state:
            continue
        shape = getattr(state[name], "shape", None)  # The file may hold something else there.
        if shape != tensor.shape:
            problems.append(f"{name} has shape {tuple(shape or ())}, not {tuple(tensor.shape)}")
    return problems


def load_state(network: nn.Module, state: dict[str, Any], source: object) -> None:
    """Copy ``state`` into the network, or name the first tensor that does not fit."""
    problems = mismatches(network, state)
    if problems:
        raise MbfcError(
            f"{source}: these weights do not match the {type(network).__name__} in the config "
            f"({problems[0]}; {len(problems)} mismatches). Use the config that trained them."
        )
    network.load_state_dict(state)

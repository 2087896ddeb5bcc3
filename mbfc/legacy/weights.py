"""The names that tensors had in format version 1, before the layers were MONAI's blocks.

Their order is the same, so an optimiser's state still fits.
"""

import re
from collections.abc import Callable
from typing import Any

from torch import nn

_NORM = r"(\d+)\.adn\.N"
# Per network: patterns in today's names, and what stood in their place.
_EARLIER: dict[str, list[tuple[str, str | Callable[[re.Match[str]], str]]]] = {
    "DeepN4Net": [(r"\.conv", ".0")],
    "UBCNet": [
        (r"(\d+)\.conv", lambda m: f"{3 * int(m[1])}"),
        (_NORM, lambda m: f"{3 * int(m[1]) + 2}"),
    ],
    "CosineNet": [(r"\.conv", "")],
    "ImplicitUNet": [(r"(\d+)\.conv", lambda m: f"{2 * int(m[1])}"), (_NORM, "4")],
    "S2DNets": [
        (r"conv_(\d)\.conv", lambda m: f"{3 * int(m[1])}"),
        (f"conv_{_NORM}", lambda m: f"{3 * int(m[1]) + 1}"),
    ],
    "BiasNet": [(r"\.conv", ""), (_NORM, lambda m: f"{int(m[1]) + 1}")],
}


def renamed(network: nn.Module, state: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return ``state`` under today's names."""
    rules = [rule for kind in type(network).__mro__ for rule in _EARLIER.get(kind.__name__, [])]
    today = {}
    for name in network.state_dict():
        earlier = name
        for pattern, replacement in rules:
            earlier = re.sub(pattern, replacement, earlier)
        today[prefix + earlier] = prefix + name
    return {today.get(name, name): values for name, values in state.items()}


class LoadsFirstFormat(nn.Module):
    """A network whose ``load_state_dict`` also takes the earlier names."""

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:  # type: ignore[override]
        upgraded = renamed(self, state, prefix)
        state.clear()
        state.update(upgraded)
        super()._load_from_state_dict(state, prefix, *others)

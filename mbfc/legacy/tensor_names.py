"""The names that tensors had in format version 1, before the layers were MONAI's blocks.

The order of the tensors has not changed, so a stored optimiser's state still fits.
"""

import re
from collections.abc import Callable
from typing import Any

from torch import nn

_Rule = tuple[str, str | Callable[[re.Match[str]], str]]  # The arguments of re.sub.

# Version 1 kept each convolution, activation and norm as an item of one flat Sequential. Today
# block n has its convolution at "n.conv" and its norm at "n.adn.N".
_CONVOLUTION = r"(\d+)\.conv"
_NORM = r"(\d+)\.adn\.N"


def _flat_index(*, per_block: int, offset: int = 0) -> Callable[[re.Match[str]], str]:
    """Return what turns a block's number into the place of one of its layers in the flat list."""
    return lambda match: str(per_block * int(match[1]) + offset)


# For each network, the substitutions that turn today's name of a tensor into its old name.
_RULES: dict[str, list[_Rule]] = {
    "DeepN4Net": [(r"\.conv", ".0")],
    "UBCNet": [
        (_CONVOLUTION, _flat_index(per_block=3)),
        (_NORM, _flat_index(per_block=3, offset=2)),
    ],
    "CosineNet": [(r"\.conv", "")],
    "ImplicitUNet": [(_CONVOLUTION, _flat_index(per_block=2)), (_NORM, "4")],
    "S2DNets": [
        (f"conv_{_CONVOLUTION}", _flat_index(per_block=3)),
        (f"conv_{_NORM}", _flat_index(per_block=3, offset=1)),
    ],
    "BiasNet": [(r"\.conv", ""), (_NORM, _flat_index(per_block=1, offset=1))],
}


def with_current_tensor_names(
    network: nn.Module, state: dict[str, Any], prefix: str = ""
) -> dict[str, Any]:
    """Return a state dict in which each old name of ``network`` is replaced by today's.

    ``prefix`` is what stands before the network's own names, when it is part of a larger module.
    """
    rules = []
    for network_class in type(network).__mro__:  # A user's subclass has its parent's tensors.
        rules += _RULES.get(network_class.__name__, [])
    current_names = {}
    for name in network.state_dict():
        old_name = name
        for pattern, replacement in rules:
            old_name = re.sub(pattern, replacement, old_name)
        current_names[prefix + old_name] = prefix + name
    return {current_names.get(name, name): values for name, values in state.items()}


class AcceptsOldTensorNames(nn.Module):
    """A network whose ``load_state_dict`` also takes the names of format version 1."""

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:  # type: ignore[override]
        # Torch hands this same dictionary on to the layers, so it is changed in place.
        upgraded = with_current_tensor_names(self, state, prefix)
        state.clear()
        state.update(upgraded)
        super()._load_from_state_dict(state, prefix, *others)

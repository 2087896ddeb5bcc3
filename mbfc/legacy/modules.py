"""Modules that have moved, under the names that they were released with."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "mbfc.methods.deepn4": "mbfc.methods.papers",
    "mbfc.methods.slicewise": "mbfc.methods.papers",
    "mbfc.methods.ubc": "mbfc.methods.papers",
    "mbfc.networks.pairfit": "mbfc.legacy.pairfit_v1.network",
    "mbfc.training.augment": "mbfc.training",
    "mbfc.training.pairfit": "mbfc.legacy.pairfit_v1.training",
}


class MovedModules:
    """An importer that answers an old name with the module under its new one."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        """Claim the old names."""
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave the placeholder to Python."""

    def exec_module(self, module: ModuleType) -> None:
        """Put the new module in the placeholder's place."""
        sys.modules[module.__name__] = import_module(_MOVED[module.__name__])

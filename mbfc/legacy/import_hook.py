"""Keeping modules importable under the paths that they were released with.

A pickle names each class by the module that defined it, and so do some users' imports and
``_target_`` entries. ``import mbfc`` therefore adds one finder to the end of ``sys.meta_path``.
That affects the whole process, but Python asks this finder only about modules that no other finder
knows, and it answers only for the paths below. The other way would be a stub file for each path,
in folders that no longer mean anything.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each released path, and the module that has its public names today.
MOVED_MODULES = {
    # The first release.
    "mbfc.methods.deepn4": "mbfc.methods.papers",
    "mbfc.methods.slicewise": "mbfc.methods.papers",
    "mbfc.methods.ubc": "mbfc.methods.papers",
    "mbfc.networks.pairfit": "mbfc.legacy.pairfit_v1.network",
    "mbfc.training.augment": "mbfc.training",
    "mbfc.training.pairfit": "mbfc.legacy.pairfit_v1.training",
    # The second release.
    "mbfc.methods.pairfit.network": "mbfc.networks.pairfit_v2",
    "mbfc.methods.pairfit.training.examples": "mbfc.training",
    "mbfc.methods.pairfit.training.loss": "mbfc.training",
    "mbfc.methods.pairfit.training.sources": "mbfc.training",
    "mbfc.methods.pairfit.v1.network": "mbfc.legacy.pairfit_v1.network",
    "mbfc.methods.pairfit.v1.training": "mbfc.legacy.pairfit_v1.training",
    "mbfc.methods.pairfit.versions": "mbfc.legacy.pairfit_v1.versions",
    "mbfc.released.steps": "mbfc.legacy.steps",
    "mbfc.training.data": "mbfc.training",
}
# Python imports a module's packages before the module, so those that are gone are made up, empty.
_REMOVED_PACKAGES = ("mbfc.methods.pairfit.training", "mbfc.methods.pairfit.v1", "mbfc.released")


class _MovedModuleImporter:
    """A finder and loader, as :mod:`importlib` defines them, for ``MOVED_MODULES``."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name in MOVED_MODULES:
            return ModuleSpec(name, loader=self)  # type: ignore[arg-type]
        if name in _REMOVED_PACKAGES:
            return ModuleSpec(name, loader=None, is_package=True)
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make the placeholder module."""

    def exec_module(self, placeholder: ModuleType) -> None:
        """Replace the placeholder, so that both paths give the very same classes."""
        old_path = placeholder.__name__
        sys.modules[old_path] = import_module(MOVED_MODULES[old_path])


def install_import_hook() -> None:
    """Make the paths in ``MOVED_MODULES`` importable in this process."""
    sys.meta_path.append(_MovedModuleImporter())

"""All that only keeps the programs and files of earlier releases working.

This file is the one door to it. Other packages use the names that are listed here, and never
import a module below ``mbfc.legacy``; a test holds them to that. Each name is imported on first
use, so the default method does not import torch through this door.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mbfc.legacy.configs import is_released_config, upgraded_config
    from mbfc.legacy.import_hook import install_import_hook
    from mbfc.legacy.pairfit_gated import fit_with_gate, gated_log_field
    from mbfc.legacy.pairfit_v1.fit import fit_pairfit_v1
    from mbfc.legacy.pairfit_v1.network import PairFitNet
    from mbfc.legacy.pairfit_v1.training import LoadForPairFitd, PairFitLoss, RandPairFitExampled
    from mbfc.legacy.pairfit_v1.versions import network_for
    from mbfc.legacy.pairfit_v1.weights import is_pairfit_v1, pairfit_v1_shapes
    from mbfc.legacy.recipes import apply_first_recipe, first_recipe_overrides, first_weights_for
    from mbfc.legacy.sidecars import upgraded_sidecar
    from mbfc.legacy.steps import RandPosed, TiedSliceInferer
    from mbfc.legacy.tensor_names import AcceptsOldTensorNames, with_current_tensor_names

__all__ = [
    "AcceptsOldTensorNames",
    "LoadForPairFitd",
    "PairFitLoss",
    "PairFitNet",
    "RandPairFitExampled",
    "RandPosed",
    "TiedSliceInferer",
    "apply_first_recipe",
    "first_recipe_overrides",
    "first_weights_for",
    "fit_pairfit_v1",
    "fit_with_gate",
    "gated_log_field",
    "install_import_hook",
    "is_pairfit_v1",
    "is_released_config",
    "network_for",
    "pairfit_v1_shapes",
    "upgraded_config",
    "upgraded_sidecar",
    "with_current_tensor_names",
]

_NAMES_BY_MODULE = {
    "configs": ("is_released_config", "upgraded_config"),
    "import_hook": ("install_import_hook",),
    "pairfit_gated": ("fit_with_gate", "gated_log_field"),
    "pairfit_v1.fit": ("fit_pairfit_v1",),
    "pairfit_v1.network": ("PairFitNet",),
    "pairfit_v1.training": ("LoadForPairFitd", "PairFitLoss", "RandPairFitExampled"),
    "pairfit_v1.versions": ("network_for",),
    "pairfit_v1.weights": ("is_pairfit_v1", "pairfit_v1_shapes"),
    "recipes": ("apply_first_recipe", "first_recipe_overrides", "first_weights_for"),
    "sidecars": ("upgraded_sidecar",),
    "steps": ("RandPosed", "TiedSliceInferer"),
    "tensor_names": ("AcceptsOldTensorNames", "with_current_tensor_names"),
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(import_module(f"mbfc.legacy.{module}"), name)
    raise AttributeError(f"module 'mbfc.legacy' has no attribute {name!r}")

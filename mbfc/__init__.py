"""MRI bias-field correction: ``image = corrected * field``.

Importing this package loads neither torch nor MONAI. Each name below is imported on first use.
"""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from mbfc.errors import MbfcError, MbfcWarning
from mbfc.legacy.modules import MovedModules

if TYPE_CHECKING:
    from mbfc.api import Correction, correct, correct_together
    from mbfc.methods.n4.itk import n4_log_field

__version__ = "0.1.0"
__all__ = ["Correction", "MbfcError", "MbfcWarning", "correct", "correct_together", "n4_log_field"]

_HOMES = {
    **dict.fromkeys(("Correction", "correct", "correct_together"), "api"),
    "n4_log_field": "methods.n4.itk",
}
_SUBPACKAGES = {"bundles", "evaluation", "inferers", "losses", "networks", "training", "transforms"}


def _use_one_thread() -> None:
    """OpenMP's threads do not survive a fork, and a child that asks for them waits for ever."""
    if set_threads := getattr(sys.modules.get("torch"), "set_num_threads", None):
        set_threads(1)


sys.meta_path.append(MovedModules())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_use_one_thread)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"mbfc.{_HOMES[name]}"), name)
    if name in _SUBPACKAGES:  # Bundle configs can bind only the name `mbfc`.
        return import_module(f"mbfc.{name}")
    raise AttributeError(f"module 'mbfc' has no attribute {name!r}")

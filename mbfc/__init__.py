"""MRI bias-field correction: ``image = corrected * field``.

Importing this package loads neither torch nor MONAI. Each name below is imported on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mbfc.errors import MbfcError, MbfcWarning

if TYPE_CHECKING:
    from mbfc.api import Correction, correct
    from mbfc.methods.n4.itk import n4_log_field

__version__ = "0.1.0"
__all__ = ["Correction", "MbfcError", "MbfcWarning", "correct", "n4_log_field"]

_HOMES = {"Correction": "api", "correct": "api", "n4_log_field": "methods.n4.itk"}
_SUBPACKAGES = {"bundles", "evaluation", "inferers", "losses", "networks", "training", "transforms"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"mbfc.{_HOMES[name]}"), name)
    if name in _SUBPACKAGES:  # Bundle configs can bind only the name `mbfc`.
        return import_module(f"mbfc.{name}")
    raise AttributeError(f"module 'mbfc' has no attribute {name!r}")

"""MRI bias-field correction: ``image = corrected * field``.

Importing this package loads neither torch nor MONAI. Each name below is imported on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mbfc.backend.fork_hook import install_fork_hook
from mbfc.errors import MbfcError, MbfcWarning
from mbfc.legacy import install_import_hook

if TYPE_CHECKING:
    from mbfc.api import Correction, correct, correct_together
    from mbfc.methods.n4.itk import n4_log_field

__version__ = "0.3.0"
__all__ = ["Correction", "MbfcError", "MbfcWarning", "correct", "correct_together", "n4_log_field"]

_MODULE_OF_NAME = {
    "Correction": "mbfc.api",
    "correct": "mbfc.api",
    "correct_together": "mbfc.api",
    "n4_log_field": "mbfc.methods.n4.itk",
}
# A bundle's config can bind only the name `mbfc`, so it reaches these as attributes.
_SUBPACKAGES = {"bundles", "evaluation", "inferers", "losses", "networks", "training", "transforms"}

# These two affect the whole process. Their modules say why they are needed.
install_import_hook()
install_fork_hook()


def __getattr__(name: str) -> Any:
    if name in _MODULE_OF_NAME:
        return getattr(import_module(_MODULE_OF_NAME[name]), name)
    if name in _SUBPACKAGES:
        return import_module(f"mbfc.{name}")
    raise AttributeError(f"module 'mbfc' has no attribute {name!r}")

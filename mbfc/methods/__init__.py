"""The registry of methods. Listing them imports none."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mbfc.errors import require
from mbfc.methods.options import checked_options

if TYPE_CHECKING:
    from mbfc.methods.base import Method

DEFAULT = "pairfit"
METHODS = {
    "pairfit": ("pairfit.method:PairFit", "Any contrast and anatomy, with no mask or settings."),
    "n4": ("n4.method:N4", "N4 with an automatic mask, sampling and mesh."),
    "deepn4": ("deepn4:DeepN4", "A U-Net that predicts N4's field. T1-weighted heads."),
    "ubc": ("ubc:UBC", "An encoder trained to lower entropy. T1-weighted heads."),
    "implicit": ("slicewise:Implicit", "A 2D network trained on non-medical pictures."),
    "s2dnets": ("slicewise:S2DNets", "Self-supervised 2D field and clustering networks. Heads."),
    "biasnet": ("slicewise:BiasNet", "A dilated network on log-Gabor maps. T1-weighted heads."),
}


def method_class(name: str) -> type:
    """Import the class behind a method's name."""
    require(name in METHODS, f"there is no method {name!r}. Choose from {', '.join(METHODS)}.")
    module, attribute = METHODS[name][0].split(":")
    return getattr(import_module(f"mbfc.methods.{module}"), attribute)


def create_method(name: str, options: dict[str, Any]) -> "Method":
    """Check ``options``, whose values may be text from a command line, and build the method."""
    kind = method_class(name)
    return kind(**checked_options(name, kind, options))

"""The registry of methods. Listing them imports none."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from mbfc.errors import require
from mbfc.methods.options import checked_options

if TYPE_CHECKING:
    from mbfc.methods.base import Method


class Listing(NamedTuple):
    """A method in the registry: its class, as ``module:Class`` in this package, and one line."""

    location: str
    summary: str


DEFAULT = "pairfit"
METHODS = {
    "pairfit": Listing(
        "pairfit.method:PairFit", "Any contrast and anatomy, with no mask or settings."
    ),
    "n4": Listing("n4.method:N4", "N4 with an automatic mask, sampling and mesh."),
    "deepn4": Listing("papers:DeepN4", "A U-Net that predicts N4's field. T1-weighted heads."),
    "ubc": Listing("papers:UBC", "An encoder trained to lower entropy. T1-weighted heads."),
    "implicit": Listing("papers:Implicit", "A 2D network trained on non-medical pictures."),
    "s2dnets": Listing(
        "papers:S2DNets", "Self-supervised 2D field and clustering networks. Heads."
    ),
    "biasnet": Listing("papers:BiasNet", "A dilated network on log-Gabor maps. T1-weighted heads."),
}
BUNDLE = "bundle"  # The name under which any other bundle's folder runs.
# The methods that consist of their bundle's config. An edited copy keeps their name and options.
_DEFINED_BY_BUNDLE = [
    name for name, listing in METHODS.items() if listing.location.startswith("papers:")
]


def method_class(name: str) -> type:
    """Import the class behind a method's name."""
    require(
        name in (*METHODS, BUNDLE),
        f"there is no method {name!r}. Choose from {', '.join(METHODS)}, "
        "or give a bundle's folder.",
    )
    location = "papers:Bundled" if name == BUNDLE else METHODS[name].location
    module, class_name = location.split(":")
    return getattr(import_module(f"mbfc.methods.{module}"), class_name)


def resolved(name: Any, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return the name and the options of a method that may be given as a bundle's folder.

    A folder becomes the option ``bundle``. The name is then the ``method`` that its config states,
    if that is one of the papers' methods, and otherwise ``BUNDLE``.
    """
    folder = Path(str(name))
    is_name = name in METHODS or (name == BUNDLE and "bundle" in options)
    is_folder = str(name) != "" and folder.is_dir()  # To pathlib, "" is the working directory.
    if is_name or not is_folder:
        return str(name), options
    require("bundle" not in options, f"{folder} is a bundle already. Leave out the option bundle.")
    from mbfc.bundles.folders import read_config

    stated = read_config(folder)["method"]
    method = stated if stated in _DEFINED_BY_BUNDLE else BUNDLE
    return method, {**options, "bundle": str(folder.absolute())}


def create_method(name: Any, options: dict[str, Any]) -> "Method":
    """Check ``options``, whose values may be text from a command line, and build the method."""
    name, options = resolved(name, options)
    chosen_class = method_class(name)
    return chosen_class(**checked_options(name, chosen_class, options))

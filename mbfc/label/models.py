"""The methods that the server offers: those that ship, the user's bundles, and fine-tuned ones."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from mbfc.errors import require
from mbfc.methods import METHODS, create_method, method_class, resolved
from mbfc.methods.base import Method

TISSUES = "tissues"  # The name of the segmentation task.
_FINE_TUNED = "_finetuned"
_PATH_OPTIONS = ("bundle", "checkpoint")  # A client must not choose files on the server.
_WEIGHT_OPTIONS = ("contrast", "training", "dims")  # These choose among a bundle's own weights.


@dataclass(frozen=True)
class Model:
    """A method with the files that the server has chosen for it.

    Attributes:
        method: Its name in the registry.
        summary: One line for the client's list.
        files: The options ``bundle`` and ``checkpoint``, where they are not the shipped ones.
    """

    method: str
    summary: str
    files: dict[str, str] = field(default_factory=dict)

    @classmethod
    def shipped(cls, method: str) -> "Model":
        """Take a method as it ships."""
        return cls(method, METHODS[method].summary)

    @property
    def option_names(self) -> list[str]:
        """The options that a client may set."""
        names = [option.name for option in fields(method_class(self.method))]
        chosen = _PATH_OPTIONS + _WEIGHT_OPTIONS if "checkpoint" in self.files else _PATH_OPTIONS
        return [name for name in names if name not in chosen]

    @property
    def has_weights(self) -> bool:
        """Whether it can run. A fine-tuned model cannot until it has been trained."""
        return "checkpoint" not in self.files or Path(self.files["checkpoint"]).is_file()

    def create(self, request: dict[str, Any]) -> Method:
        """Make the method, with those of a request's entries that are its options."""
        require(
            set(_PATH_OPTIONS).isdisjoint(request),
            "a request cannot choose weights. Start the server with --bundle to serve your own.",
        )
        require(self.has_weights, "this model has not been trained yet. Start its trainer first.")
        options = {name: request[name] for name in self.option_names if name in request}
        return create_method(self.method, options | self.files)


def models_to_serve(bundles: list[str]) -> dict[str, Model]:
    """Return the shipped methods and the user's bundles, by the names of their tasks."""
    models = {name: Model.shipped(name) for name in METHODS}
    for folder in map(Path, bundles):
        name = folder.name
        if name in (*METHODS, TISSUES) or name.endswith(_FINE_TUNED):
            name = f"{name}_custom"
        require(name not in models, f"{folder}: another bundle has the same name. Rename one.")
        method, files = resolved(folder, {})
        models[name] = Model(method, f"The bundle {folder.name}.", files)
    return models


def fine_tuned(name: str, model: Model, studies: Path) -> tuple[str, Model]:
    """Return the name and the model that serve what a trainer makes of a model.

    Only weights are kept among the studies. Clients can write there, and a config is code.
    """
    weights = studies / "finetuned" / f"{name}.pt"
    summary = f"{name}, fine-tuned on these studies."
    return name + _FINE_TUNED, Model(
        model.method, summary, model.files | {"checkpoint": str(weights)}
    )

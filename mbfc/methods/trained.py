"""Where a method's weights are. Only building its bundle imports torch and MONAI."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from mbfc.bundles.folders import read_config, shipped


@dataclass(frozen=True, kw_only=True)
class Trained:
    """A method whose weights are in a bundle.

    Args:
        bundle: Folder of a copy of the method's bundle.
        checkpoint: Other weights for the bundle's network.
    """

    name: ClassVar[str]
    bundle: str | None = None
    checkpoint: str | None = None

    def overlay(self) -> str | None:
        """Name the config that is laid over ``inference.json``."""
        return None

    @property
    def folder(self) -> Path:
        """The bundle in use."""
        return Path(self.bundle or shipped(self.name))

    @property
    def config(self) -> dict[str, Any]:
        """Its inference config, unparsed."""
        return read_config(self.folder, self.overlay())

    @property
    def weights_file(self) -> Path:
        """The weights in use."""
        return Path(self.checkpoint or self.folder / "models" / self.config["weights_name"])

    def network(self, device: Any) -> Any:
        """Return the frozen torch network, which is shared between calls."""
        return self.pipeline(device).network

    def pipeline(self, device: Any, **overrides: Any) -> Any:
        """Return the parts of the bundle, with other values for some of its ids."""
        from mbfc.methods.bundle_runner import pipeline_of

        config = self.config | overrides | {"device": str(device)}
        return pipeline_of(self.folder, config, self.weights_file)

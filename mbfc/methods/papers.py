"""The options of the five papers' methods. Each method is its bundle."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from mbfc.backend.arrays import Array
from mbfc.errors import require
from mbfc.methods.base import Volume
from mbfc.methods.trained import Trained
from mbfc.numerics.separable import Separable

# These options choose files. Every other option sets the id of the same name in the config.
_FILE_OPTIONS = ("bundle", "checkpoint", "dims", "contrast", "training")


@dataclass(frozen=True, kw_only=True)
class Bundled(Trained):
    """A method that runs a bundle's ``inference.json``.

    The options that a subclass adds are ids of that config, and default to their values there.
    """

    name = "bundle"

    def __post_init__(self) -> None:
        if type(self) is Bundled:  # Unlike its subclasses, it has no bundle that ships.
            require(self.bundle, "give a bundle's folder as the method.")
        config = self.config
        for option, value in self._config_options().items():
            if value is None:
                object.__setattr__(self, option, config.get(option))  # The class is frozen.
            else:
                require(
                    option in config,
                    f"{self.folder}: its config has no {option}. Leave out that option.",
                )
        # A bundle that does not work fails here, before any scan is read.
        self.configured_pipeline("cpu")

    @property
    def weights_file(self) -> Path:
        from mbfc.methods.bundle_runner import weights_of

        return Path(self.checkpoint or weights_of(self.folder, self.config))

    def __call__(self, volume: Volume) -> Array:
        return self.configured_pipeline(volume.image.device)(volume)

    def unevaluated(self, volume: Volume) -> Array | Separable:
        """Return the log field, perhaps not yet interpolated from the network's grid."""
        return self.configured_pipeline(volume.image.device).unevaluated(volume)

    def _config_options(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name not in _FILE_OPTIONS}

    def configured_pipeline(self, device: Any, **further_ids: Any) -> Any:
        """Return the parts of the bundle, with this method's options set."""
        ids = {name: value for name, value in self._config_options().items() if value is not None}
        return self.pipeline(device, **ids, **further_ids)


@dataclass(frozen=True, kw_only=True)
class DeepN4(Bundled):
    """A U-Net that predicts N4's field (Kanakaraj et al., 2024), for T1-weighted heads.

    Args:
        smoothing: ``gaussian``, ``bspline`` or ``none``: the paper's variants G, B and NS.
    """

    name = "deepn4"
    smoothing: str | None = None

    def __post_init__(self) -> None:
        # A config would evaluate text that starts with $, and this may come from a server's client.
        require(
            self.smoothing in (None, "gaussian", "bspline", "none"),
            f"smoothing must be gaussian, bspline or none, not {self.smoothing!r}.",
        )
        super().__post_init__()


@dataclass(frozen=True, kw_only=True)
class UBC(Bundled):
    """An encoder trained to lower entropy (Perez-Caballero et al., 2024), for T1w or T2w heads.

    Args:
        flips: Average over flips.
        steps: Steps of test-time training. The paper takes about 100.
        step_rate: The learning rate of those steps.
        contrast: ``t1w`` or ``t2w``. Each has its own weights.
    """

    name = "ubc"
    flips: bool | None = None
    steps: int | None = None
    step_rate: float | None = None
    contrast: str = "t1w"

    def __post_init__(self) -> None:
        require(self.contrast in ("t1w", "t2w"), f"contrast must be t1w or t2w: {self.contrast!r}.")
        super().__post_init__()

    def overlay(self) -> str | None:
        return "inference_t2w.json" if self.contrast == "t2w" else None


@dataclass(frozen=True, kw_only=True)
class Implicit(Bundled):
    """A network that learnt shading from photographs and generated scenes (Simkó et al., 2022).

    Args:
        training: ``implicit``, or ``explicit`` for the paper's baseline, taught on simulated heads.
    """

    name = "implicit"
    training: str = "implicit"

    def __post_init__(self) -> None:
        require(
            self.training in ("implicit", "explicit"),
            f"training must be implicit or explicit, not {self.training!r}.",
        )
        super().__post_init__()

    def overlay(self) -> str | None:
        return "inference_explicit.json" if self.training == "explicit" else None


@dataclass(frozen=True, kw_only=True)
class S2DNets(Bundled):
    """A field network that taught itself beside a clustering network (Liang et al., 2025).

    Args:
        polish: Closed-form clustering steps after the network. The paper has none.
    """

    name = "s2dnets"
    polish: int | None = None

    def __post_init__(self) -> None:
        require((self.polish or 0) >= 0, f"polish must be 0 or more, not {self.polish}.")
        super().__post_init__()

    def memberships(self, volume: Volume) -> Array:
        """Return the ``(classes, I, J, K)`` memberships on the volume's grid, darkest first."""
        pipeline = self.configured_pipeline(volume.image.device, save_memberships=True)
        return pipeline.run(volume, "memberships")


@dataclass(frozen=True, kw_only=True)
class BiasNet(Bundled):
    """A dilated network on the image and its log-Gabor maps (Xu et al.), for T1-weighted heads.

    Args:
        dims: 2 for the model that sees slices, or 3 for the one that sees overlapping patches.
    """

    name = "biasnet"
    dims: int = 2

    def __post_init__(self) -> None:
        require(self.dims in (2, 3), f"dims must be 2 or 3, not {self.dims}.")
        super().__post_init__()

    def overlay(self) -> str | None:
        return "inference_3d.json" if self.dims == 3 else None

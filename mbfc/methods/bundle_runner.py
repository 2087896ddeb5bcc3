"""Running a bundle's ``inference.json`` on a volume in memory."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from monai.bundle import ConfigParser
from monai.bundle.utils import merge_kv
from monai.data import MetaTensor
from monai.inferers import SliceInferer, SlidingWindowInferer
from monai.transforms import Compose
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from mbfc import legacy
from mbfc.backend.arrays import tracks_gradient
from mbfc.backend.metatensors import plain
from mbfc.bundles.folders import load_weights, read_config
from mbfc.errors import MbfcError, require
from mbfc.methods.base import Volume
from mbfc.methods.prepared import PREPARED, Prepared
from mbfc.numerics.separable import Separable, evaluated

# The steps that read, divide and write. mbfc does those itself, in the same way for every method.
_LEFT_TO_CALLER = ("LoadScand", "LoadMaskd", "RemoveFieldd", "SaveScand")
_STEP_FAILED = "a step of the bundle failed"


@dataclass(frozen=True)
class Pipeline:
    """The four parts of a bundle that make up a method.

    The preprocessing gets the volume under the key ``scan``, and any mask under ``mask``. The
    inferer sees ``image``. Its result goes under ``pred``, which the postprocessing turns into the
    field on the scan's grid.
    """

    preprocessing: Any
    network: Any
    inferer: Any
    postprocessing: Any

    def __call__(self, volume: Volume) -> Tensor:
        """Return the ``(I, J, K)`` log field."""
        return evaluated(self.unevaluated(volume))

    def unevaluated(self, volume: Volume) -> Tensor | Separable:
        """Return the log field, perhaps not yet interpolated from the network's grid.

        The last step is as a rule ``RestoreFieldd``, which interpolates, bounds and scales the
        field. The caller does all that in any case, so only that step's geometry is taken.
        """
        steps = _steps_in_memory(self.postprocessing)
        last: Any = steps.transforms[-1] if steps.transforms else None
        if type(last).__name__ != "RestoreFieldd" or "pred" not in last.keys:
            return self.run(volume, "pred")[0].log()

        data = self._data_after(Compose(steps.transforms[:-1], lazy=steps.lazy), volume)
        with _explaining_errors(_STEP_FAILED):
            log_field = last.unevaluated(data)
            if log_field is not None:
                return log_field
            return _on_grid_of(volume, last(data), "pred")[0].log()

    def run(self, volume: Volume, key: str) -> Tensor:
        """Return the ``(C, I, J, K)`` map that the steps leave under a key."""
        data = self._data_after(_steps_in_memory(self.postprocessing), volume)
        with _explaining_errors(_STEP_FAILED):
            return _on_grid_of(volume, data, key)

    def _data_after(self, postprocessing: Compose, volume: Volume) -> dict[Any, Any]:
        """Run the bundle, with these last steps. Their warnings are added to the volume's."""
        affine = torch.from_numpy(np.diag([*volume.spacing, 1.0]))
        warnings: list[str] = []
        data: Any = {"scan": MetaTensor(volume.image[None], affine), "warnings": warnings}
        if volume.weights is not None:
            data["mask"] = MetaTensor(volume.weights[None], affine)
        data[PREPARED] = Prepared(data["scan"], data.get("mask"), volume)

        with _explaining_errors(_STEP_FAILED):
            data = _steps_in_memory(self.preprocessing)(data)
            device = next(self.network.parameters(), volume.image).device  # N4 has no parameters.
            batch = data["image"][None].to(device)
            data["pred"] = self.inferer(batch, self._predictor(batch))[0]
            data = postprocessing(data)
        for warning in warnings:
            if warning not in volume.warnings:
                volume.warnings.append(warning)
        return data

    def _predictor(self, batch: Tensor) -> Any:
        """Return the network, in a form that saves memory if it sees many slices or patches.

        To keep all their activations for the backward pass, BiasNet would need over 17 GB. Instead
        they are computed again, a few slices at a time.
        """
        needs_gradients = any(map(tracks_gradient, [batch, *self.network.parameters()]))
        sees_slices = isinstance(self.inferer, SliceInferer)
        # Not its subclasses, which serve the networks that see a whole head in a window or two.
        sees_patches = type(self.inferer) is SlidingWindowInferer
        if needs_gradients and (sees_slices or sees_patches):
            return partial(checkpoint, self.network, use_reentrant=False)
        return self.network


def _on_grid_of(volume: Volume, data: dict[Any, Any], key: str) -> Tensor:
    result = plain(data[key])
    require(
        result.shape[1:] == volume.image.shape,
        f"the bundle leaves {key} off the scan's grid. Keep RestoreFieldd in its steps.",
    )
    return result


def _steps_in_memory(steps: Any) -> Compose:
    all_steps = Compose(steps).flatten().transforms
    kept = [step for step in all_steps if type(step).__name__ not in _LEFT_TO_CALLER]
    return Compose(kept, lazy=getattr(steps, "lazy", False))


@contextmanager
def _explaining_errors(what_failed: str) -> Iterator[None]:
    """MONAI wraps every error in another. Raise the innermost, in words for the user."""
    try:
        yield
    except Exception as error:
        cause: BaseException = error
        while cause.__cause__ and not isinstance(cause, MbfcError):
            cause = cause.__cause__
        if isinstance(cause, MbfcError | MemoryError | torch.OutOfMemoryError | Warning):
            raise cause from None
        first_line = f"{type(cause).__name__}: {cause}".splitlines()[0]
        raise MbfcError(f"{what_failed} ({first_line}). Check its inference.json.") from error


def _parser_for(folder: Path, config: dict[str, Any]) -> ConfigParser:
    """Return a parser that treats the config as ``python -m monai.bundle run`` would."""
    bundle_root = str(folder.absolute())
    if (folder / "scripts").is_dir() and bundle_root not in sys.path:
        sys.path.insert(1, bundle_root)  # A bundle's own code.
    parser = ConfigParser({})
    for key, value in deepcopy(config).items():
        merge_kv(parser, key, value)  # For keys such as "inferer::steps" and "+imports".
    parser["bundle_root"] = bundle_root
    return parser


def weights_of(folder: Path, config: dict[str, Any]) -> Path:
    """Return the file that a config's ``checkpoint`` names."""
    with _explaining_errors(f"{folder}: its checkpoint cannot be found"):
        # Parsing is slow, and a path can depend only on text and on the imports.
        ids = {
            key: value
            for key, value in _parser_for(folder, config).get().items()
            if key == "imports" or isinstance(value, str)
        }
        return Path(str(ConfigParser(ids).get_parsed_content("checkpoint")))


def pipeline_of(folder: Path, config: dict[str, Any], weights_file: Path) -> Pipeline:
    """Build a config's parts, or return those that were built for the same config and weights."""
    require(weights_file.is_file(), f"{weights_file}: no such file. Check the path of the weights.")
    modified = weights_file.stat().st_mtime_ns
    return _build_pipeline(folder.absolute(), json.dumps(config), weights_file.absolute(), modified)


@lru_cache(maxsize=8)
def _build_pipeline(folder: Path, config_text: str, weights_file: Path, modified: int) -> Pipeline:
    """Build a frozen pipeline. ``modified`` serves only to renew the cache for new weights."""
    config = json.loads(config_text) | {"checkpoint": str(weights_file)}
    with (
        _explaining_errors(f"{folder}: the bundle cannot be built"),
        torch.random.fork_rng(devices=[]),  # Building a network must not move the caller's seed.
    ):
        parser = _parser_for(folder, config)
        first_recipe = legacy.first_recipe_overrides(
            folder, base=read_config(folder), config=deepcopy(parser.get()), stored=weights_file
        )
        parser.update(first_recipe)
        pipeline = Pipeline(
            preprocessing=parser.get_parsed_content("preprocessing"),
            network=parser.get_parsed_content("network"),
            inferer=parser.get_parsed_content("inferer"),
            postprocessing=parser.get_parsed_content("postprocessing"),
        )
    load_weights(pipeline.network, str(weights_file))
    pipeline.network.eval().requires_grad_(False)
    return pipeline

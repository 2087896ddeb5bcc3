"""Running a bundle's ``inference.json`` on a volume in memory."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from monai.bundle import ConfigParser
from monai.data import MetaTensor
from monai.transforms import Compose
from torch import Tensor

from mbfc.backend.metatensors import plain
from mbfc.bundles.folders import load_weights, read_config
from mbfc.errors import MbfcError, require
from mbfc.legacy.recipes import first_recipe
from mbfc.methods.base import Volume

_LEFT_TO_CALLER = ("LoadScand", "LoadMaskd", "RemoveFieldd", "SaveScand")


@dataclass(frozen=True)
class Pipeline:
    """A bundle's parts as a method. The caller reads, divides and writes; all else is theirs.

    The steps get the volume under ``scan`` and any mask under ``mask``. The inferer sees ``image``.
    Its result goes under ``pred``, which the last steps make the field on the scan's grid.
    """

    preprocessing: Any
    network: Any
    inferer: Any
    postprocessing: Any

    def __call__(self, volume: Volume) -> Tensor:
        return self.run(volume, "pred")[0].log()

    def run(self, volume: Volume, key: str) -> Tensor:
        """Return the channel-first map that the steps leave under a key."""
        affine, notes = torch.from_numpy(np.diag([*volume.spacing, 1.0])), list[str]()
        data = {"scan": MetaTensor(volume.image[None], affine), "warnings": notes}
        if volume.weights is not None:
            data["mask"] = MetaTensor(volume.weights[None], affine)
        with _explained("a step of the bundle failed"):
            data = _in_memory(self.preprocessing)(data)
            device = next(self.network.parameters(), volume.image).device
            data["pred"] = self.inferer(data["image"][None].to(device), self.network)[0]
            result = plain(_in_memory(self.postprocessing)(data)[key])
        require(
            result.shape[1:] == volume.image.shape,
            f"the bundle leaves {key} off the scan's grid. Keep RestoreFieldd in its steps.",
        )
        volume.warnings[:] = dict.fromkeys([*volume.warnings, *notes])
        return result


def _in_memory(steps: Any) -> Compose:
    every = Compose(steps).flatten().transforms
    kept = [step for step in every if type(step).__name__ not in _LEFT_TO_CALLER]
    return Compose(kept, lazy=getattr(steps, "lazy", False))


@contextmanager
def _explained(what: str) -> Iterator[None]:
    """MONAI wraps every error in another. Raise the first one, in words for the user."""
    try:
        yield
    except Exception as error:
        first: BaseException = error
        while first.__cause__ and not isinstance(first, MbfcError):
            first = first.__cause__
        if isinstance(first, MbfcError | MemoryError | torch.OutOfMemoryError | Warning):
            raise first from None
        cause = f"{type(first).__name__}: {first}".splitlines()[0]
        raise MbfcError(f"{what} ({cause}). Check its inference.json.") from error


def _parser(folder: Path, config: dict[str, Any]) -> ConfigParser:
    if (folder / "scripts").is_dir() and str(folder.absolute()) not in sys.path:
        sys.path.insert(1, str(folder.absolute()))  # As MONAI does, for a bundle's own code.
    return ConfigParser(config | {"bundle_root": str(folder.absolute())})


def weights_of(folder: Path, config: dict[str, Any]) -> Path:
    """Return the file that a config's ``checkpoint`` names."""
    with _explained(f"{folder}: its checkpoint cannot be found"):
        ids = {key: v for key, v in config.items() if key == "imports" or isinstance(v, str)}
        return Path(str(_parser(folder, ids).get_parsed_content("checkpoint")))


def pipeline_of(folder: Path, config: dict[str, Any], weights: Path) -> Pipeline:
    """Build a config's parts, or return those that were built for the same config and weights."""
    require(weights.is_file(), f"{weights}: no such file. Check the path of the weights.")
    stamp = weights.stat().st_mtime_ns
    return _built(folder.absolute(), json.dumps(config), weights.absolute(), stamp)


@lru_cache(maxsize=8)
def _built(folder: Path, config: str, weights: Path, stamp: int) -> Pipeline:
    ids = json.loads(config) | {"checkpoint": str(weights)}
    # Initialising a network must not move the caller's seed.
    with _explained(f"{folder}: the bundle cannot be built"), torch.random.fork_rng(devices=[]):
        ids |= first_recipe(folder, read_config(folder), _parser(folder, ids).get(), weights)
        parts = ("preprocessing", "network", "inferer", "postprocessing")
        pipeline = Pipeline(*map(_parser(folder, ids).get_parsed_content, parts))
    load_weights(pipeline.network, str(weights))
    pipeline.network.eval().requires_grad_(False)
    return pipeline

"""The layout of PairFit's weights, and its perceptrons as functions of arrays or tensors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any

from mbfc.backend.arrays import Array, cast_like, numpy_if_possible, silu, to_float32
from mbfc.backend.weight_arrays import read_arrays
from mbfc.errors import require

STAGES = ("first", "second", "last")
CELL_FEATURES = 18
DISTANCES = 4  # Pairs lie this many different distances apart.
EMBEDDING = 3
SHARED = 8  # Channels that pass between the cells and their context, and into the summary.
CONTEXT_SIGMAS = (1.2, 3.5)  # Blurs, in cells of the context's grid.
_AXIS_FEATURES = 10
_SITE_FEATURES = 19 + DISTANCES
_SLICE_FEATURES = 13
_OVERALL_FEATURES = 4


def stage_layers(width: int) -> dict[str, tuple[int, ...]]:
    """Return the channels into, within and out of each perceptron of a stage."""
    wide = width + SHARED
    return {
        "encode": (CELL_FEATURES, 2 * SHARED, SHARED),
        "enter": (SHARED + 1, wide),
        **{f"mix.{n}": (wide + 2 * SHARED, wide, wide) for n in range(len(CONTEXT_SIGMAS))},
        "summarise": (wide, wide, SHARED),
        "leave": (wide + SHARED, wide, SHARED),
        "cells": (CELL_FEATURES + SHARED, width, width, 3 + EMBEDDING),
        "axes": (_AXIS_FEATURES + SHARED, width, width, 3 + 2 * DISTANCES),
        "sites": (_SITE_FEATURES + SHARED, wide, wide, 3),
        "slices": (_SLICE_FEATURES + SHARED, width, width, 3),
    }


def doubt_layers(width: int) -> tuple[int, ...]:
    """Return those of the perceptron that decides whether there is a field at all."""
    return _OVERALL_FEATURES + len(STAGES) * SHARED, width, width, 1


@dataclass(frozen=True)
class Weights:
    """A state dict of PairFit's networks, or the part of it whose names start with ``prefix``."""

    arrays: Mapping[str, Array]
    prefix: str = ""

    @classmethod
    def of(cls, network: Any) -> "Weights":
        """Take a torch module's parameters, with their gradients if those are being tracked."""
        if isinstance(network, cls):
            return network
        return cls({name: numpy_if_possible(values) for name, values in network.named_parameters()})

    @property
    def first_version(self) -> bool:
        """Whether they are those of :class:`mbfc.networks.PairFitNet`."""
        return "log_doubt" in self.arrays

    @property
    def size(self) -> dict[str, Any]:
        """The ``width`` and ``steps`` of their network."""
        lengths = [self.arrays.get(f"{stage}.log_stride") for stage in STAGES]
        bias = self.arrays.get(self._layer("first.cells", 0) + "bias")
        width, *steps = ((*getattr(values, "shape", ()), 1)[0] for values in (bias, *lengths))
        return {"width": width, "steps": steps}

    def stages(self) -> list["Weights"]:
        """Return the part of each stage."""
        return [Weights(self.arrays, f"{stage}.") for stage in STAGES]

    def get(self, name: str, other: Array) -> Array:
        """Return one array, in the library, device and type of ``other``."""
        return cast_like(self.arrays[self.prefix + name], other)

    def run(self, name: str, features: Array, shared: Array | None = None) -> Array:
        """Apply a perceptron to the first axis of ``features``.

        ``shared`` are further channels, which have one value for all places.
        """
        values, index = features.reshape(len(features), -1), 0
        while (layer := self._layer(name, index)) and f"{self.prefix}{layer}bias" in self.arrays:
            weight, bias = (self.get(layer + part, values) for part in ("weight", "bias"))
            if index:
                values = silu(values)
            elif shared is not None:
                bias = bias + weight[:, len(values) :] @ cast_like(shared, values)
            values = weight[:, : len(values)] @ values
            values += bias[:, None]
            index += 1
        return values.reshape(-1, *features.shape[1:])

    def _layer(self, name: str, index: int) -> str:
        return f"{name}.{2 * index}." if self.first_version else f"{name}.layers.{index}."

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape that each array must have, in a network of this version and size."""
        width, shapes = self.size["width"], dict[str, tuple[int, ...]]()
        perceptrons: dict[str, Sequence[int]] = {"doubt": doubt_layers(width)}
        layers = stage_layers(width)
        if self.first_version:
            shapes["log_doubt"], perceptrons = (), {}
            layers = {"cells": (16, width, width, 5), "sites": (6, width // 2, width // 2, 3)}
        for stage, steps in zip(STAGES, self.size["steps"], strict=True):
            perceptrons |= {f"{stage}.{name}": widths for name, widths in layers.items()}
            shapes[f"{stage}.log_tolerance"] = shapes[f"{stage}.log_gain"] = (steps, DISTANCES)
            shapes[f"{stage}.log_stiffness"], shapes[f"{stage}.log_stride"] = (steps, 3), (steps,)
        for name, widths in perceptrons.items():
            for index, (inputs, outputs) in enumerate(pairwise(widths)):
                shapes[self._layer(name, index) + "weight"] = (outputs, inputs)
                shapes[self._layer(name, index) + "bias"] = (outputs,)
        return shapes


def load_weights(path: Path) -> Weights:
    """Read either version's weights, of any size. They are shared between calls."""
    return _load(path.absolute(), path, path.stat().st_mtime_ns if path.is_file() else None)


@lru_cache(maxsize=8)
def _load(place: Path, path: Path, stamp: int | None) -> Weights:
    weights = Weights({name: to_float32(values) for name, values in read_arrays(path).items()})
    found, wanted = {name: v.shape for name, v in weights.arrays.items()}, weights.shapes()
    wrong = [name for name in wanted | found if found.get(name) != wanted.get(name)]
    require(
        not wrong,
        f"{path}: these weights do not match PairFit's network ({', '.join(wrong[:1])}; "
        f"{len(wrong)} mismatches). Give weights that the pairfit bundle trained.",
    )
    return weights

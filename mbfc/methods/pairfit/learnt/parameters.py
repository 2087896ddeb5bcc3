"""The layout of PairFit's trained parameters, and its perceptrons as functions of arrays.

:class:`mbfc.networks.PairFitNetV2` holds the same parameters as a torch module, for training.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any

from mbfc import legacy
from mbfc.backend.arrays import Array, cast_like, numpy_if_possible, silu, to_float32
from mbfc.backend.weight_arrays import read_arrays
from mbfc.errors import require

STAGES = ("first", "second", "last")
DISTANCES = 4  # Pairs lie this many different distances apart.
ORDERS = 3  # The penalty acts on the field's first, second and third differences.
CONTEXT_CHANNELS = 8  # These pass between the cells and their context, and form the summary.
CONTEXT_SIGMAS = (1.2, 3.5)  # The blurs of the context, in cells of its own coarse grid.

# The counts of the perceptrons' inputs and outputs. The comments say where each is put together.
CELL_FEATURES = 18  # features.cell_features
_CELL_OUTPUTS = 6  # cell_terms.cell_terms
_OVERALL_BENDING = 1 + ORDERS  # bending.Bending.overall
_AXIS_FEATURES = 3 + ORDERS + _OVERALL_BENDING  # stiffness.axis_terms: geometry, and bending.
# stiffness.spline_stiffness: the bending at the point, its evidence, and the pairs' agreement.
_CONTROL_POINT_FEATURES = 14 + 1 + _OVERALL_BENDING + DISTANCES
# stiffness.profile_stiffness: six of the slice, four of all steps, the variance, and the geometry.
_SLICE_FEATURES = 6 + 4 + 1 + 2
_GATE_FEATURES = 4 + len(STAGES) * CONTEXT_CHANNELS


def stage_layers(width: int) -> dict[str, tuple[int, ...]]:
    """Return the channels into, within and out of each perceptron of a stage.

    The keys are names in stored files. ``sites`` is the perceptron of the control points.
    """
    context, broad = CONTEXT_CHANNELS, width + CONTEXT_CHANNELS
    mixers = {
        f"mix.{index}": (broad + 2 * context, broad, broad) for index in range(len(CONTEXT_SIGMAS))
    }
    return {
        "encode": (CELL_FEATURES, 2 * context, context),
        "enter": (context + 1, broad),
        **mixers,
        "summarise": (broad, broad, context),
        "leave": (broad + context, broad, context),
        "cells": (CELL_FEATURES + context, width, width, _CELL_OUTPUTS),
        "axes": (_AXIS_FEATURES + context, width, width, ORDERS + 2 * DISTANCES),
        "sites": (_CONTROL_POINT_FEATURES + context, broad, broad, ORDERS),
        "slices": (_SLICE_FEATURES + context, width, width, ORDERS),
    }


def gate_layers(width: int) -> tuple[int, ...]:
    """Return the channels of the gate, which is stored under the name ``doubt``."""
    return _GATE_FEATURES, width, width, 1


@dataclass(frozen=True)
class Parameters:
    """A state dict of PairFit's networks, or the part of it whose names start with ``prefix``."""

    arrays: Mapping[str, Array]
    prefix: str = ""

    @classmethod
    def of(cls, network: Any) -> "Parameters":
        """Take a torch module's parameters, with their gradients if those are being tracked."""
        return cls({name: numpy_if_possible(value) for name, value in network.named_parameters()})

    @property
    def has_gate(self) -> bool:
        """Whether they withhold faint fields. The shipped ones do not: their gate is all zeros."""
        return bool(self.arrays["doubt.layers.0.weight"].any())

    def stages(self) -> list["Parameters"]:
        """Return the part of each stage."""
        return [Parameters(self.arrays, f"{stage}.") for stage in STAGES]

    def get(self, name: str, like: Array) -> Array:
        """Return one array, in the library, device and type of ``like``."""
        return cast_like(self.arrays[self.prefix + name], like)

    def run(self, name: str, features: Array, shared: Array | None = None) -> Array:
        """Apply a perceptron at every place.

        Args:
            name: A key of :func:`stage_layers`.
            features: ``(channels, *places)``.
            shared: A vector of further channels, which have one value for all places.

        Returns:
            ``(outputs, *places)``.
        """
        values = features.reshape(len(features), -1)
        index = 0
        while f"{self.prefix}{name}.layers.{index}.bias" in self.arrays:
            weight = self.get(f"{name}.layers.{index}.weight", values)
            bias = self.get(f"{name}.layers.{index}.bias", values)
            channels = len(values)
            if index > 0:
                values = silu(values)
            elif shared is not None:
                bias = bias + weight[:, channels:] @ cast_like(shared, values)
            values = weight[:, :channels] @ values
            values += bias[:, None]
            index += 1
        return values.reshape(-1, *features.shape[1:])


def load_parameters(path: Path) -> Parameters:
    """Read and check a file of weights, of any release and width. Calls share the result."""
    modified = path.stat().st_mtime_ns if path.is_file() else None
    return _load(path, path.absolute(), modified)


@lru_cache(maxsize=8)
def _load(path: Path, absolute_path: Path, modified: int | None) -> Parameters:
    """Read the file. The last two arguments only tell the cache when it is another one."""
    arrays = {name: to_float32(values) for name, values in read_arrays(path).items()}
    found = {name: values.shape for name, values in arrays.items()}
    wanted = legacy.pairfit_v1_shapes(arrays) if legacy.is_pairfit_v1(arrays) else _shapes(arrays)
    wrong = [name for name in wanted | found if found.get(name) != wanted.get(name)]
    require(
        not wrong,
        f"{path}: these weights do not match PairFit's network ({', '.join(wrong[:1])}; "
        f"{len(wrong)} mismatches). Give weights that the pairfit bundle trained.",
    )
    return Parameters(arrays)


def _shapes(arrays: Mapping[str, Array]) -> dict[str, tuple[int, ...]]:
    """Return the shape that each array must have, given the width and the steps that they show."""

    def length_of(name: str) -> int:
        if name not in arrays or arrays[name].ndim == 0:
            return 1  # Any length will do, since the array is then reported as a mismatch.
        return len(arrays[name])

    width = length_of("first.cells.layers.0.bias")
    perceptrons = {"doubt": gate_layers(width)}
    shapes: dict[str, tuple[int, ...]] = {}
    for stage in STAGES:
        steps = length_of(f"{stage}.log_stride")
        shapes[f"{stage}.log_tolerance"] = (steps, DISTANCES)
        shapes[f"{stage}.log_gain"] = (steps, DISTANCES)
        shapes[f"{stage}.log_stiffness"] = (steps, ORDERS)
        shapes[f"{stage}.log_stride"] = (steps,)
        for name, channels in stage_layers(width).items():
            perceptrons[f"{stage}.{name}"] = channels
    for name, channels in perceptrons.items():
        for index, (inputs, outputs) in enumerate(pairwise(channels)):
            shapes[f"{name}.layers.{index}.weight"] = (outputs, inputs)
            shapes[f"{name}.layers.{index}.bias"] = (outputs,)
    return shapes

"""The layout of the first version's weights, and its perceptrons on arrays or tensors."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from mbfc.backend.arrays import Array, cast_like, silu

STAGES = ("first", "second", "last")
CELL_FEATURES = 16
CELL_OUTPUTS = 5  # A log weight, a log variance, an offset and a 2D embedding.
POINT_FEATURES = 6  # Of a control point. The stored names call control points "sites".
DISTANCES = 4  # The cells of a pair lie one of this many distances apart.
_LINEAR_LAYERS = (0, 2, 4)  # Their places in a perceptron's Sequential, between the activations.


def is_pairfit_v1(arrays: Mapping[str, Array]) -> bool:
    """Say whether a state dict is that of :class:`mbfc.networks.PairFitNet`."""
    return "log_doubt" in arrays


def network_size(arrays: Mapping[str, Array]) -> dict[str, Any]:
    """Return the ``width`` and ``steps`` of the network that a state dict belongs to."""

    def length_of(name: str) -> int:
        shape = getattr(arrays.get(name), "shape", ())
        return shape[0] if shape else 1  # A missing array is reported when shapes are compared.

    steps = [length_of(f"{stage}.log_stride") for stage in STAGES]
    return {"width": length_of("first.cells.0.bias"), "steps": steps}


def pairfit_v1_shapes(arrays: Mapping[str, Array]) -> dict[str, tuple[int, ...]]:
    """Return the shape that each array must have, in a network of the state dict's size."""
    size = network_size(arrays)
    width = size["width"]
    perceptrons = {
        "cells": (CELL_FEATURES, width, width, CELL_OUTPUTS),
        "sites": (POINT_FEATURES, width // 2, width // 2, 3),
    }
    shapes: dict[str, tuple[int, ...]] = {"log_doubt": ()}
    for stage, steps in zip(STAGES, size["steps"], strict=True):
        shapes[f"{stage}.log_tolerance"] = (steps, DISTANCES)
        shapes[f"{stage}.log_gain"] = (steps, DISTANCES)
        shapes[f"{stage}.log_stiffness"] = (steps, 3)
        shapes[f"{stage}.log_stride"] = (steps,)
        for name, channels in perceptrons.items():
            for layer, (inputs, outputs) in zip(_LINEAR_LAYERS, pairwise(channels), strict=True):
                shapes[f"{stage}.{name}.{layer}.weight"] = (outputs, inputs)
                shapes[f"{stage}.{name}.{layer}.bias"] = (outputs,)
    return shapes


@dataclass(frozen=True)
class StageWeights:
    """The part of a state dict that belongs to one of ``STAGES``."""

    arrays: Mapping[str, Array]
    stage: str

    def get(self, name: str, other: Array) -> Array:
        """Return one array, in the library, device and type of ``other``."""
        return cast_like(self.arrays[f"{self.stage}.{name}"], other)

    def run(self, name: str, features: Array, shared: Array | None = None) -> Array:
        """Apply the perceptron ``cells`` or ``sites`` to the first axis of ``features``.

        ``shared`` are further input channels, which have one value for all places.
        """
        values = features.reshape(len(features), -1)
        for layer in _LINEAR_LAYERS:
            weight = self.get(f"{name}.{layer}.weight", values)
            bias = self.get(f"{name}.{layer}.bias", values)
            if layer > 0:
                values = silu(values)
            elif shared is not None:
                bias = bias + weight[:, len(values) :] @ cast_like(shared, values)
            values = weight[:, : len(values)] @ values
            values += bias[:, None]
        return values.reshape(-1, *features.shape[1:])

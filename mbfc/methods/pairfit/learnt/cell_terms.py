"""How each cell enters its pairs, as the network decides from its features and its context."""

from dataclasses import dataclass
from math import prod

from mbfc.backend.arrays import Array, detached, namespace, to_float64
from mbfc.backend.threads import parallel_map
from mbfc.methods.pairfit.cells import Cells, weighted_mean
from mbfc.methods.pairfit.learnt.features import cell_features
from mbfc.methods.pairfit.learnt.parameters import (
    CELL_FEATURES,
    CONTEXT_CHANNELS,
    CONTEXT_SIGMAS,
    Parameters,
)
from mbfc.methods.pairfit.learnt.scales import soft_clip
from mbfc.numerics.grids import Grid, rounded_count
from mbfc.numerics.smoothing import gaussian_smooth

_CONTEXT_ACROSS = 18  # Cells of the context's grid along the object's middle side.
_CONTEXT_LONGEST = 3  # A longer side, in units of the middle one, gets no more cells than this.
_LARGEST_OFFSET = 0.4  # The most log intensity that may be put down to partial volume.
_CELLS_PER_BLOCK = 4096  # So few keep a perceptron's layers in the processor's cache.


@dataclass(frozen=True)
class CellTerms:
    """The terms of the fit that belong to single cells. Maps have the shape of the cells' grid.

    Attributes:
        log_image: y, less an offset for partial volume.
        weight: a, how much the cell's pairs count. Its mean over the object is 1.
        variance: The cell's share of a pair's squared tolerance s².
        embedding: ``(3, I, J, K)``. A pair's g falls as its cells lie farther apart in these.
        summary: A vector that describes the whole object to the other perceptrons.
    """

    log_image: Array
    weight: Array
    variance: Array
    embedding: Array
    summary: Array


def cell_terms(stage: Parameters, cells: Cells, log_field: Array) -> CellTerms:
    """Run a stage's networks on the cells, given the log field that has been found so far."""
    xp = namespace(log_field)
    presence = cells.signal**2
    features, edge = _stacked_features(cells, log_field)
    encoded = _run_in_blocks(stage, "encode", features)
    context, summary = _context(stage, cells, encoded, presence)
    outputs = _run_in_blocks(stage, "cells", features, context)
    log_weight, log_variance, offset, embedding = outputs[0], outputs[1], outputs[2], outputs[3:]

    # Even an untrained network gives little weight to the cells on an edge.
    weight = xp.exp(soft_clip(log_weight - 0.7 * edge, 5)) * presence * cells.confidence
    weight = weight * (presence.sum() / weight.sum())
    return CellTerms(
        log_image=cells.log_image - _LARGEST_OFFSET * xp.tanh(offset / 3),
        weight=weight + 1e-9,  # Products of smaller weights would be denormal, and very slow.
        variance=xp.exp(soft_clip(log_variance, 3)) / 2,
        embedding=embedding,
        summary=to_float64(summary),
    )


def _stacked_features(cells: Cells, log_field: Array) -> tuple[Array, Array]:
    """Return all features as one ``(CELL_FEATURES, I, J, K)`` array, and the feature ``edge``."""
    features = cell_features(detached(cells.log_image) - log_field, cells)
    assert len(features) == CELL_FEATURES, "The layout in parameters.py must count each feature."
    return namespace(log_field).stack(list(features.values())), features["edge"]


def _run_in_blocks(stage: Parameters, name: str, *inputs: Array) -> Array:
    """Run a perceptron on the channels of all ``inputs``, for a block of cells at a time."""
    xp, shape = namespace(inputs[0]), inputs[0].shape[1:]
    flat_inputs = [values.reshape(len(values), -1) for values in inputs]

    def run_block(start: int) -> Array:
        block = [values[:, start : start + _CELLS_PER_BLOCK] for values in flat_inputs]
        return stage.run(name, xp.concat(block))

    outputs = parallel_map(run_block, range(0, prod(shape), _CELLS_PER_BLOCK))
    return xp.concat(outputs, axis=1).reshape(-1, *shape)


def _context(
    stage: Parameters, cells: Cells, encoded: Array, presence: Array
) -> tuple[Array, Array]:
    """Let each cell see its surroundings and the whole object, through a coarse grid.

    Returns:
        The ``(CONTEXT_CHANNELS, I, J, K)`` context of each cell, and the summary of the object.
    """
    xp = namespace(encoded)
    size = []
    for length, extent in zip(presence.shape, cells.extents, strict=True):
        wanted = rounded_count(_CONTEXT_ACROSS * min(extent, _CONTEXT_LONGEST))
        size.append(min(length, max(2, wanted)))
    grid = Grid.stretched(presence.shape, size)
    mass = grid.sample(presence) + 1e-3
    averaged = grid.sample(encoded * presence) / mass
    state = stage.run("enter", xp.concat([averaged, 2 * mass[None] - 1]))

    for index, sigma in enumerate(CONTEXT_SIGMAS):
        shared_channels = state[: 2 * CONTEXT_CHANNELS]
        blurred = gaussian_smooth(xp.concat([shared_channels * mass, mass[None]]), [sigma] * 3)
        surroundings = blurred[:-1] / blurred[-1]
        state = state + stage.run(f"mix.{index}", xp.concat([state, surroundings]))

    summary = soft_clip(stage.run("summarise", weighted_mean(state, mass)), 2)
    return grid.restore(stage.run("leave", state, summary)), summary

"""What the network makes of each cell, given its features and its context."""

from dataclasses import dataclass
from math import prod

from mbfc.backend.arrays import Array, detached, namespace, to_float64
from mbfc.backend.threads import parallel_map
from mbfc.methods.pairfit.cells import Cells, mean_over
from mbfc.methods.pairfit.features import cell_features
from mbfc.methods.pairfit.weights import CONTEXT_SIGMAS, SHARED, Weights
from mbfc.numerics.grids import Grid, rounded_count
from mbfc.numerics.smoothing import gaussian_smooth

_CONTEXT_ACROSS = 18  # Cells of the context's grid along the object's middle side.
_MOST_OFFSET = 0.4
_BLOCK = 4096


@dataclass(frozen=True)
class Description:
    """Per cell, how to use it in a pair; and a summary of the whole object.

    Attributes:
        values: The log image, less what the network puts down to partial volume.
        weight: How much the cell's pairs count. Its mean over the object is 1.
        variance: Its share of a pair's tolerance.
        embedding: Pairs count less when their cells lie far apart in these channels.
        summary: A few numbers that steer the solver as a whole.
    """

    values: Array
    weight: Array
    variance: Array
    embedding: Array
    summary: Array


def describe(stage: Weights, cells: Cells, field: Array) -> Description:
    """Describe the cells, given the log field so far."""
    xp, presence = namespace(field), cells.signal**2
    features = cell_features(detached(cells.log_image) - field, cells)
    code = _in_blocks(stage, "encode", features)
    context, summary = _context(stage, cells, code, presence)
    raw = _in_blocks(stage, "cells", features, context)
    weight = xp.exp(5 * xp.tanh((raw[0] - 0.7 * features[1]) / 5)) * presence * cells.trust
    return Description(
        cells.log_image - _MOST_OFFSET * xp.tanh(raw[2] / 3),
        weight * (presence.sum() / weight.sum()) + 1e-9,  # Less would make denormal numbers.
        xp.exp(3 * xp.tanh(raw[1] / 3)) / 2,
        raw[3:],
        to_float64(summary),
    )


def _in_blocks(stage: Weights, name: str, *inputs: Array) -> Array:
    """Run a perceptron on so few cells at a time that its layers stay in the processor's cache."""
    xp, shape = namespace(inputs[0]), inputs[0].shape[1:]
    flat = [values.reshape(len(values), -1) for values in inputs]
    blocks = (slice(start, start + _BLOCK) for start in range(0, prod(shape), _BLOCK))
    outputs = parallel_map(
        lambda cells: stage.run(name, xp.concat([v[:, cells] for v in flat])), blocks
    )
    return xp.concat(outputs, axis=1).reshape(-1, *shape)


def _context(stage: Weights, cells: Cells, code: Array, presence: Array) -> tuple[Array, Array]:
    """Let each cell see its surroundings, and the whole object, through a coarse grid."""
    xp, shape = namespace(code), presence.shape
    size = [
        min(n, max(2, rounded_count(_CONTEXT_ACROSS * min(e, 3))))
        for n, e in zip(shape, cells.extents, strict=True)
    ]
    grid = Grid.stretched(shape, size)
    mass = grid.sample(presence) + 1e-3
    state = stage.run("enter", xp.concat([grid.sample(code * presence) / mass, 2 * mass[None] - 1]))
    for index, sigma in enumerate(CONTEXT_SIGMAS):
        around = gaussian_smooth(xp.concat([state[: 2 * SHARED] * mass, mass[None]]), [sigma] * 3)
        state = state + stage.run(f"mix.{index}", xp.concat([state, around[:-1] / around[-1]]))
    summary = 2 * xp.tanh(stage.run("summarise", mean_over(state, mass)) / 2)
    return grid.restore(stage.run("leave", state, summary)), summary

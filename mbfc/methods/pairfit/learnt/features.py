"""What the network is told about each cell.

A feature must not change when axes are flipped or swapped. To try a new one:

1. Append it in :func:`cell_features`, and raise ``CELL_FEATURES`` in ``parameters``.
2. Train from nothing, as ``train.json`` does. No earlier weights fit the wider network.
3. Correct with ``-O checkpoint=``. To ship it, earlier weights must still load, and the bundle's
   ``metadata.json`` and its export test need the new count of channels.
"""

from collections.abc import Sequence
from math import log
from typing import NamedTuple

from mbfc.backend.arrays import Array, namespace
from mbfc.backend.threads import parallel_map
from mbfc.methods.pairfit.cells import Cells, weighted_mean
from mbfc.methods.pairfit.learnt.scales import signed_log
from mbfc.numerics.smoothing import gaussian_smooth

# The sigmas of three neighbourhoods, in cells.
_NEAR, _MIDDLE, _FAR = 1, 2.5, 7
_THICK = 16  # From this many cells on, an object's shortest side no longer counts as thin.


class _Neighbourhood(NamedTuple):
    """A Gaussian neighbourhood of each cell: the weight in it, and the means of some maps."""

    coverage: Array
    means: dict[str, Array]


def cell_features(corrected: Array, cells: Cells) -> dict[str, Array]:
    """Describe each cell by 18 numbers, in the order in which the network takes them.

    Args:
        corrected: The log image less the log field so far, with a value for each cell.
        cells: The object.

    Returns:
        A map of the shape of ``corrected`` for each feature.
    """
    xp = namespace(corrected)
    weight = cells.signal**2 + 1e-6
    level = (corrected - weighted_mean(corrected, weight)).clip(-3, 3)
    roughness, slope = roughness_and_slope(level, cells.signal)
    edge = 0.5 * xp.log(roughness + 2e-5) + 2.5

    def neighbourhood(request: Sequence) -> _Neighbourhood:
        sigma, weights, maps = request
        sigmas = cells.blur_sigmas(sigma)
        coverage = gaussian_smooth(weights, sigmas)
        means = {
            name: gaussian_smooth(weights * values, sigmas) / coverage
            for name, values in maps.items()
        }
        return _Neighbourhood(coverage, means)

    # The four are independent, and so are blurred on several threads.
    middle, near, plateau, far = parallel_map(
        neighbourhood,
        [
            (_MIDDLE, weight, {"level": level, "square": level**2, "edge": edge}),
            (_NEAR, weight, {"level": level, "edge": edge}),
            (_MIDDLE, weight / (roughness + 1e-4), {"level": level}),  # Flat cells count most.
            (_FAR, weight, {"level": level}),
        ],
    )
    level_of_flat_tissue = weighted_mean(level, weight / (roughness + 1e-3))
    variance = (middle.means["square"] - middle.means["level"] ** 2).clip(min=0)
    mean_edge = float(weighted_mean(edge, weight))
    thickness = min(*level.shape, _THICK) / _THICK
    return {
        "brightness": 1.5 * level,
        "edge": edge,
        "slope": 0.5 * xp.log(slope + 2e-5) + 2.8,
        "contrast with near cells": signed_log(40 * (level - near.means["level"])),
        "contrast with middle cells": signed_log(30 * (level - middle.means["level"])),
        "contrast with flat cells around": signed_log(30 * (level - plateau.means["level"])),
        "contrast with far cells": signed_log(15 * (level - far.means["level"])),
        "contrast with all flat tissue": signed_log(10 * (level - level_of_flat_tissue)),
        "texture": 0.5 * xp.log(variance + 1e-4) + 1.7,
        "edges of near cells": near.means["edge"],
        "edges of middle cells": middle.means["edge"],
        "edge against near cells": 2 * (edge - near.means["edge"]),
        "share of foreground": 2 * (cells.filled - 1),
        "share of signal": 2 * (cells.signal - 1),
        "closeness to the outline": 3 * (near.coverage - 0.9),
        "depth in the object": 4 * (far.coverage - 0.7),
        "edges of the whole object": xp.full_like(edge, 1.5 * mean_edge),
        "thickness of the object": xp.full_like(edge, 0.5 * log(thickness)),
    }


def roughness_and_slope(level: Array, signal: Array) -> tuple[Array, Array]:
    """Measure how each cell differs from its six neighbours, as far as those have signal.

    Returns:
        The mean square of the steps to the neighbours, which noise and edges both raise; and the
        mean square of the central differences, in which a step up and down again cancels.
    """
    xp = namespace(level)
    squares = xp.zeros_like(level)
    products = xp.zeros_like(level)
    neighbours = xp.zeros_like(level)
    for axis, length in enumerate(level.shape):
        if length == 1:
            continue
        behind = (slice(None),) * axis + (slice(None, -1),)
        ahead = (slice(None),) * axis + (slice(1, None),)
        link = signal[ahead] * signal[behind]
        step = (level[ahead] - level[behind]) * link
        squared_step, squared_link = step**2, link**2
        for side in (ahead, behind):
            squares[side] += squared_step
            neighbours[side] += squared_link
        # A central difference is the sum of two steps, so its square needs their product.
        products[ahead][behind] += step[ahead] * step[behind]
    neighbours += 1e-3
    return (squares + 1e-4) / neighbours, (squares + 2 * products).clip(min=0) / neighbours

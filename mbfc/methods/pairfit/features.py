"""What the network is told about each cell."""

from math import log

from mbfc.backend.arrays import Array, namespace
from mbfc.backend.threads import parallel_map
from mbfc.methods.pairfit.cells import Cells, mean_over
from mbfc.numerics.smoothing import gaussian_smooth


def roughness(level: Array, present: Array) -> tuple[Array, Array]:
    """Return the mean square of the steps to each cell's neighbours, and of its central slopes."""
    xp = namespace(level)
    rough, slope, links = (xp.zeros_like(level) for _ in range(3))
    for axis, length in enumerate(level.shape):
        if length > 1:
            behind, ahead = (
                (slice(None),) * axis + (part,) for part in (slice(-1), slice(1, None))
            )
            link = present[ahead] * present[behind]
            step = (level[ahead] - level[behind]) * link
            square, link = step**2, link**2
            for side in (ahead, behind):
                rough[side] += square
                links[side] += link
            slope[ahead][behind] += step[ahead] * step[behind]
    links += 1e-3
    return (rough + 1e-4) / links, (rough + 2 * slope).clip(min=0) / links


def cell_features(corrected: Array, cells: Cells) -> Array:
    """Describe each cell of a log image by 18 numbers that no flip or swap of axes changes."""
    xp, signal = namespace(corrected), cells.signal
    weight = signal**2 + 1e-6

    def nearby(sigma: float, weights: Array, maps: list[Array]) -> list[Array]:
        total = gaussian_smooth(weights, cells.sigmas(sigma))
        return [total, *(gaussian_smooth(weights * m, cells.sigmas(sigma)) / total for m in maps)]

    def squashed(values: Array) -> Array:  # Like asinh, in far less time.
        return xp.copysign(xp.log(abs(values) + 1), values) / 1.5

    level = (corrected - mean_over(corrected, weight)).clip(-3, 3)
    rough, slope = roughness(level, signal)
    edge = 0.5 * xp.log(rough + 2e-5) + 2.5
    (_, around, square, edge_around), (solid, near, edge_near), (_, plateau), (depth, wide) = (
        parallel_map(
            nearby,
            (2.5, 1, 2.5, 7),
            (weight, weight, weight / (rough + 1e-4), weight),
            ([level, level**2, edge], [level, edge], [level], [level]),
        )
    )
    even = weight / (rough + 1e-3)  # Flat tissue, whose brightness the others are measured by.
    features = [
        1.5 * level,
        edge,
        0.5 * xp.log(slope + 2e-5) + 2.8,
        squashed(40 * (level - near)),
        squashed(30 * (level - around)),
        squashed(30 * (level - plateau)),
        squashed(15 * (level - wide)),
        squashed(10 * (level - mean_over(level, even))),
        0.5 * xp.log((square - around**2).clip(min=0) + 1e-4) + 1.7,
        edge_near,
        edge_around,
        2 * (edge - edge_near),
        2 * (cells.filled - 1),
        2 * (signal - 1),
        3 * (solid - 0.9),
        4 * (depth - 0.7),
        xp.full_like(edge, 1.5 * float(mean_over(edge, weight))),
        xp.full_like(edge, 0.5 * log(min(*level.shape, 16) / 16)),
    ]
    return xp.stack(features)

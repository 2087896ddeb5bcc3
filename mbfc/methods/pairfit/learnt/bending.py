"""How the spline that has been found so far bends. The network sets the stiffness from this."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mbfc.backend.arrays import Array, cast_like, namespace
from mbfc.methods.pairfit.differences import Differences, differences_of
from mbfc.methods.pairfit.lattice import Lattice
from mbfc.methods.pairfit.learnt.parameters import ORDERS
from mbfc.methods.pairfit.learnt.scales import log_amplitude, soft_clip
from mbfc.numerics.separable import contract
from mbfc.numerics.smoothing import gaussian_smooth

_USUAL_SPANS = 8  # Differences are scaled to what they would be on a lattice with so many spans.
_NEIGHBOURHOOD_SIGMA = 1.3  # In control points.


@dataclass(frozen=True)
class DifferenceTables:
    """What is fixed about a lattice's differences. Shapes end in that of ``Differences.of``.

    Attributes:
        differences: The operator that takes them.
        scale: Brings each difference to the usual lattice.
        is_of_order: ``(ORDERS, ...)``, 1 where a difference is of the first, second or third order.
        is_laplacian: 1 for the unmixed second differences, which sum to the Laplacian.
        is_of_degree: Per axis, ``(rows, ORDERS + 1)``: how often a row was differenced, one-hot.
        counts_by_order: ``(ORDERS, *control points)``, how many differences read each point.
        laplacian_counts: The same for the Laplacian's differences.
    """

    differences: Differences
    scale: np.ndarray
    is_of_order: np.ndarray
    is_laplacian: np.ndarray
    is_of_degree: list[np.ndarray]
    counts_by_order: np.ndarray
    laplacian_counts: np.ndarray


@lru_cache(maxsize=8)
def difference_tables(spans: tuple[int, ...], shape: tuple[int, ...]) -> DifferenceTables:
    """Tabulate the differences of a lattice with these spans, and these control points."""
    differences = differences_of(shape, ORDERS)
    scale = np.ones(())
    for count, degrees in zip(spans, differences.degrees, strict=True):
        scale = scale * (max(count, 1) / _USUAL_SPANS) ** degrees
    is_of_order = np.array([differences.order == n + 1 for n in range(ORDERS)], float)
    is_laplacian = is_of_order[1] * (differences.multiplicity == 1)
    return DifferenceTables(
        differences=differences,
        scale=scale,
        is_of_order=is_of_order,
        is_laplacian=is_laplacian,
        is_of_degree=[np.eye(ORDERS + 1)[degrees.ravel()] for degrees in differences.degrees],
        counts_by_order=differences.share_out(is_of_order) + 1e-9,
        laplacian_counts=differences.share_out(is_laplacian) + 1e-9,
    )


@dataclass(frozen=True)
class Bending:
    """Features of a spline. Most are the :func:`log_amplitude` of some of its differences.

    Attributes:
        overall: ``(4,)``: the amplitudes of its values and of each order, over the object.
        per_axis: ``(ORDERS, 3)``: the amplitudes of each order's differences along each axis.
        per_point: ``(14, *control points)``: see :func:`_point_features`.
    """

    overall: Array
    per_axis: Array
    per_point: Array


def measure_bending(lattice: Lattice, spline: Array) -> Bending:
    """Measure a spline, given by its coefficients on the lattice."""
    xp, tables = namespace(spline), difference_tables(lattice.spans, lattice.shape)
    density = cast_like(lattice.density, spline)
    scaled = tables.differences.of(spline) * cast_like(tables.scale, spline)
    squares = scaled**2 * cast_like(tables.differences.multiplicity, spline)
    centred = spline - (density * spline).sum() / density.sum()

    # sums[0, p, q, r] adds, within the object, the squares of the differences of degree p, q and r
    # along the three axes. sums[1] adds their weights.
    in_object = tables.differences.mean_of(density)
    by_degree = [one_hot.T for one_hot in tables.is_of_degree]
    sums = xp.stack([contract(squares * in_object, by_degree), contract(in_object, by_degree)])

    variance = (density * centred**2).sum() / density.sum()
    return Bending(
        overall=xp.concat([log_amplitude(variance)[None] - 1, _amplitude_per_order(sums)]),
        per_axis=_amplitude_per_axis(sums),
        per_point=_point_features(lattice, tables, centred, scaled, squares),
    )


def _amplitude_per_order(sums: Array) -> Array:
    """Pool all differences whose degrees p + q + r make one order."""
    order = np.indices(sums.shape[1:]).sum(0).ravel()
    is_of_order = order[:, None] == np.arange(1, ORDERS + 1)
    total, weight = sums.reshape(2, -1) @ cast_like(is_of_order, sums)
    return log_amplitude(total / (weight + 1e-9))


def _amplitude_per_axis(sums: Array) -> Array:
    """Take the differences that act along one axis only."""
    unmixed = [sums[:, 1:, 0, 0], sums[:, 0, 1:, 0], sums[:, 0, 0, 1:]]
    total, weight = namespace(sums).stack(unmixed, axis=2)
    return log_amplitude(total / (weight + 1e-9))


def _point_features(
    lattice: Lattice, tables: DifferenceTables, centred: Array, scaled: Array, squares: Array
) -> Array:
    """Return seven features at each control point, and then their means around it.

    They are the amplitudes of the three orders, the Laplacian, the field's own value, and two
    measures of how much of the object lies at the point. The Laplacian keeps its sign: a bright
    lesion makes it negative, and the coils around a body make it positive.
    """
    xp = namespace(centred)
    density = cast_like(lattice.density, centred)

    def mean_at_points(values: Array, chosen: np.ndarray, counts: np.ndarray) -> Array:
        shared_out = tables.differences.share_out(values * cast_like(chosen, values))
        return shared_out / cast_like(counts, values)

    amplitudes = [
        log_amplitude(mean_at_points(squares, chosen, counts))
        for chosen, counts in zip(tables.is_of_order, tables.counts_by_order, strict=True)
    ]
    laplacian = mean_at_points(scaled, tables.is_laplacian, tables.laplacian_counts)
    features = xp.stack(
        [
            *amplitudes,
            soft_clip(30 * laplacian, 2),
            soft_clip(3 * centred, 2),
            3 * xp.sqrt(density) - 1.5,
            3 * cast_like(lattice.coverage, centred) - 1.5,
        ]
    )
    weighted = xp.concat([features * density, density[None]])
    blurred = gaussian_smooth(weighted, [_NEIGHBOURHOOD_SIGMA] * 3)
    return xp.concat([features, blurred[:-1] / (blurred[-1] + 1e-6)])

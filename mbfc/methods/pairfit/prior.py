"""How stiff the field is: a penalty on its differences, whose weights the network sets."""

from functools import lru_cache, reduce
from math import log

import numpy as np

from mbfc.backend.arrays import Array, cast_like, namespace
from mbfc.methods.pairfit.algebra import differences
from mbfc.methods.pairfit.lattice import Field, Lattice
from mbfc.methods.pairfit.weights import Weights
from mbfc.numerics.separable import contract
from mbfc.numerics.smoothing import gaussian_smooth

_USUAL_SPANS = 8
_ORDERS = (1, 2, 3)
_PROFILE_BASE = np.array([[-3.0], [-1.0], [0.0]])  # Log weights of its values and differences.


def size_of(energy: Array) -> Array:
    """Turn a mean square of the log field into a feature: about 0 at 5 %, and -3 at none."""
    return 0.5 * namespace(energy).log(energy + 1e-5) + 3


def bounded(values: Array, limit: float) -> Array:
    """Leave small values alone, and keep large ones within ``limit``."""
    return limit * namespace(values).tanh(values / limit)


@lru_cache(maxsize=8)
def _tables(spans: tuple[int, ...], shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Return for a lattice's differences: their scales, and which of them each measure uses."""
    steps = differences(shape, 3)
    scales = ((max(s, 1) / _USUAL_SPANS) ** d for s, d in zip(spans, steps.degrees, strict=True))
    fineness = reduce(np.multiply, scales)
    by_order = [steps.order == order for order in _ORDERS]
    chosen = np.array([*by_order, by_order[1] & (steps.multiple == 1)], float)
    base = chosen[:3].sum(0) * steps.multiple * fineness
    return fineness, steps.multiple, base, chosen, steps.spread(chosen) + 1e-9


class Bending:
    """How the spline so far bends: at each control point, along each axis, and overall."""

    def __init__(self, lattice: Lattice, field: Field) -> None:
        self.lattice, self.differences = lattice, differences(lattice.shape, 3)
        steps, spline, xp = self.differences, field.spline, namespace(field.spline)
        tables = (cast_like(t, spline) for t in _tables(tuple(lattice.spans), lattice.shape))
        fineness, multiple, self.base, self.chosen, counts = tables
        density = cast_like(lattice.density, spline)
        signed = steps.of(spline) * fineness
        squares, inside = signed**2 * multiple, steps.mean_of(density)
        # Sums over the object, by the degree along each axis.
        self.kinds = [np.eye(4)[degrees.ravel()] for degrees in steps.degrees]
        sums = xp.stack(
            [contract(v, [kind.T for kind in self.kinds]) for v in (squares * inside, inside)]
        )
        order = np.indices((4, 4, 4)).sum(0).ravel()
        total, count = sums.reshape(2, -1) @ cast_like(order[:, None] == _ORDERS, sums)
        centred = spline - (density * spline).sum() / density.sum()
        spread = size_of((density * centred**2).sum() / density.sum())
        self.overall = xp.concat([spread[None] - 1, size_of(total / (count + 1e-9))])
        total, count = xp.stack([sums[:, 1:, 0, 0], sums[:, 0, 1:, 0], sums[:, 0, 0, 1:]], axis=2)
        self.along = size_of(total / (count + 1e-9))
        *energies, curvature = (
            steps.spread(values * chosen) / count
            for values, chosen, count in zip(
                [squares] * 3 + [signed], self.chosen, counts, strict=True
            )
        )
        local = xp.stack(
            [
                *map(size_of, energies),
                bounded(30 * curvature, 2),
                bounded(3 * centred, 2),
                3 * xp.sqrt(density) - 1.5,
                3 * cast_like(lattice.coverage, spline) - 1.5,
            ]
        )
        around = gaussian_smooth(xp.concat([local * density, density[None]]), [1.3] * 3)
        self.local = xp.concat([local, around[:-1] / (around[-1] + 1e-6)])

    def axis_settings(self, stage: Weights, summary: Array) -> Array:
        """Return what each axis adds to the log of 3 stiffnesses, the gains and the tolerances."""
        cells, xp = self.lattice.cells, namespace(summary)
        geometry = [
            np.log(np.maximum(cells.extents, 0.02)),
            0.7 * np.log(np.divide(self.lattice.cells_per_span, 6)),
            [axis in cells.profiled for axis in range(3)],
        ]
        features = xp.concat([cast_like(np.array(geometry), summary), self.along])
        return bounded(stage.run("axes", features, xp.concat([self.overall, summary])), 3).T

    def weights(
        self, stage: Weights, step: int, axes: Array, evidence: np.ndarray, scene: Array
    ) -> Array:
        """Return the weight of each difference.

        Args:
            stage: The learnt part.
            step: Which of its solves this is.
            axes: From :meth:`axis_settings`.
            evidence: The weight of the data at each control point.
            scene: What is known of the whole object.
        """
        xp, known = namespace(scene), cast_like(0.3 * np.log(evidence + 1e-7) + 2.5, scene)
        raw = stage.run(
            "sites", xp.concat([self.local, known[None]]), xp.concat([self.overall, scene])
        )
        softening = 0.7 * self.overall[2] + 0.3 * self.local[1]
        at_sites = stage.get("log_stiffness", raw)[step, :, None, None, None] + bounded(
            2 * raw - softening, 7
        )
        steps = self.differences
        total = sum(
            steps.mean_of(v) * chosen for v, chosen in zip(at_sites, self.chosen, strict=False)
        )
        for settings, kind, degrees in zip(axes[:, :3], self.kinds, steps.degrees, strict=True):
            total = total + (cast_like(kind[:, 1:], settings) @ settings).reshape(degrees.shape)
        return xp.exp(total) * self.base


def profile_weights(stage: Weights, profile: Array, measures: np.ndarray, scene: Array) -> Array:
    """Return the weights of a profile's values, first and second differences.

    Args:
        stage: The learnt part.
        profile: The profile so far.
        measures: Between neighbouring slices: the mean step that the spline does not explain, how
            much their cells disagree about it, and the weight of those cells' pairs.
        scene: The log of the axis's extent, and the summary of the object.
    """
    xp, steps = namespace(profile), differences((len(profile),), 2)
    slopes, scatter, mass = cast_like(measures, profile)
    share, sharp = mass / mass.sum(), slopes - gaussian_smooth(slopes, [2.0])
    squares = xp.stack([slopes, sharp, scatter, profile[1:] - profile[:-1]]) ** 2
    sizes, clarity = size_of(squares), xp.log(abs(slopes) / (scatter + 1e-3) + 0.05)
    between = xp.stack(
        [
            sizes[0] + 1,
            sizes[1] + 1,
            sizes[2],
            clarity,
            sizes[3] + 1,
            xp.log(share * len(share) + 0.02),
        ]
    )
    padded = xp.concat([between[:, :1], between, between[:, -1:]], axis=1)
    local, energies = xp.maximum(padded[:, 1:], padded[:, :-1]), size_of(squares @ share) + 1
    spread = size_of(((profile - profile.mean()) ** 2).sum() / (len(profile) - 1))
    length = cast_like(np.array([log(len(profile) / 40)]), profile)
    raw = stage.run("slices", local, xp.concat([energies, spread[None], length, scene]))
    at_sites = bounded(3 * raw - energies[0] - 0.5 * local[3], 9) + cast_like(_PROFILE_BASE, raw)
    own_order = cast_like(np.eye(3)[:, steps.order], raw)
    return xp.exp((steps.mean_of(at_sites) * own_order).sum(0)) * (mass.mean() + 1e-12)

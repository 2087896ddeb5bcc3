"""One stage of the fit: reweighted least squares on the differences between pairs of cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import log, prod

import numpy as np

from mbfc.backend.arrays import (
    Array,
    Cholesky,
    cast_like,
    detached,
    namespace,
    to_numpy,
    tracks_gradient,
)
from mbfc.backend.threads import parallel_map
from mbfc.methods.pairfit.algebra import Differences, differences, unpack
from mbfc.methods.pairfit.describe import describe
from mbfc.methods.pairfit.lattice import Field, Lattice
from mbfc.methods.pairfit.pairs import Pairs
from mbfc.methods.pairfit.prior import Bending, profile_weights
from mbfc.methods.pairfit.weights import DISTANCES, Weights

_SLICE_PRIOR = 1e-3  # Holds a slice's gain at 1, against a weight of 1 for its neighbouring slice.
Penalty = tuple[Differences, Array]  # One for the spline, and one for each profile.


@dataclass(frozen=True)
class _Term:
    """The pairs along one axis at one step: their errors and weights, and a gain for each row."""

    pairs: Pairs
    errors: Array
    weights: Array
    gains: Array


class Solver:
    """Fit a lattice to its cells, steered by one learnt stage.

    Args:
        stage: The learnt part.
        lattice: The splines, and the object.
        spans: Those of the fine lattice, which set how far apart the pairs lie.
        start: The field so far.
        stiffness: Multiplies every penalty.
    """

    def __init__(
        self, stage: Weights, lattice: Lattice, spans: Sequence[int], start: Field, stiffness: float
    ) -> None:
        self.stage, self.lattice, self.start, self.stiffness = stage, lattice, start, stiffness
        self.xp = namespace(start.spline)
        self.seen = describe(stage, lattice.cells, detached(lattice.at_cells(start)))
        axes = (axis for axis in range(3) if spans[axis])
        self.pairs = parallel_map(lambda a: Pairs(a, self.seen, lattice, spans[a]), axes)
        # Data and penalty keep their balance whatever the resolution or the thickness.
        self.per_cell = 1 / prod(lattice.cells_per_span)
        self.offered = sum(p.totals(p.weight) @ p.by_rank for p in self.pairs) + 1e-9

    def run(self) -> Field:
        """Return the field after the stage's steps."""
        field = self.start
        strides = self.xp.exp(self.stage.get("log_stride", field.spline))
        for step, stride in enumerate(strides if self.pairs else ()):
            field = field.plus(stride * self._change(field, step))
        return field

    def _errors(self, field: Field) -> list[Array]:
        corrected = self.seen.values - self.lattice.at_cells(field)
        return parallel_map(lambda pairs: pairs.across(corrected), self.pairs)

    def _change(self, field: Field, step: int) -> Array:
        bending, summary = Bending(self.lattice, field), self.seen.summary
        axes, errors = bending.axis_settings(self.stage, summary), self._errors(field)
        terms = parallel_map(lambda p, e: self._term(p, e, axes[p.axis], step), self.pairs, errors)
        packed = parallel_map(lambda t: t.pairs.spline_products(t.weights, t.gains), terms)
        evidence = np.sum([part[tuple(map(slice, field.spline.shape))] for part in packed], 0)
        kept = sum(t.pairs.totals(t.weights) @ t.pairs.by_rank for t in terms) + 1e-9
        scene = self.xp.concat([cast_like(5 * (kept / self.offered - 0.5), summary), summary])
        penalties = [
            (bending.differences, bending.weights(self.stage, step, axes, evidence, scene))
        ]
        profiled = [term for term in terms if term.pairs.axis in field.profiles]
        penalties += [self._profile_penalty(field, term) for term in profiled]
        penalties = [(steps, self.stiffness * weights) for steps, weights in penalties]
        factor = Cholesky(
            cast_like(self._normal_matrix(field, packed, profiled, penalties), summary)
        )
        change = factor.solve(self._force(field, errors, terms, penalties))
        if not tracks_gradient(change):
            return change
        # The force is 0 at the solution, but its gradient is the solution's. This spares a
        # backward pass through the normal equations.
        solved = field.plus(change := detached(change))
        zero = factor.solve(self._force(solved, self._errors(solved), terms, penalties))
        return change + (zero - detached(zero))

    def _term(self, pairs: Pairs, errors: Array, settings: Array, step: int) -> _Term:
        gain, tolerance = settings[3:].reshape(2, DISTANCES)
        by_rank, xp = cast_like(pairs.by_rank, settings), self.xp
        sharpness = by_rank @ xp.exp(-2 * self.stage.get("log_tolerance", gain)[step] - tolerance)
        gains = by_rank @ xp.exp(self.stage.get("log_gain", gain)[step] + gain) * self.per_cell
        sharpness = cast_like(sharpness, errors)[:, None, None]
        weights = pairs.weight / (errors**2 * pairs.precision * sharpness + 1) ** 2
        return _Term(pairs, errors, weights, gains)

    def _profile_penalty(self, field: Field, term: _Term) -> Penalty:
        pairs, summary = term.pairs, self.seen.summary
        profile = field.profiles[pairs.axis]
        # These weights are from before the reweighting, which would hide a seam.
        steps, counts = (
            detached(values)[pairs.neighbours] for values in (term.errors, pairs.weight)
        )
        steps, mass = steps.clip(-1, 1), pairs.totals(counts) + 1e-9
        penalised = differences((len(profile),), 2)
        if pairs.axis == self.lattice.cells.stepped:
            hold = _SLICE_PRIOR * mass.mean() * float(to_numpy(term.gains)[0])
            return penalised, cast_like(hold * (penalised.order == 0) / self.stiffness, profile)
        mean = pairs.totals(counts * steps) / mass
        scatter = pairs.totals(counts * abs(steps - cast_like(mean, steps)[:, None, None])) / mass
        measures = np.stack([mean + np.diff(to_numpy(profile)), scatter, mass * self.per_cell])
        extent = cast_like(np.array([log(self.lattice.cells.extents[pairs.axis])]), summary)
        weights = profile_weights(self.stage, profile, measures, self.xp.concat([extent, summary]))
        return penalised, weights

    def _normal_matrix(
        self,
        field: Field,
        packed: list[np.ndarray],
        profiled: list[_Term],
        penalties: list[Penalty],
    ) -> np.ndarray:
        start = sites = prod(self.lattice.shape)
        normal = np.zeros([sites + sum(map(len, field.profiles.values()))] * 2)
        (steps, stiffness), *of_profiles = penalties
        unpack([*packed, steps.packed(stiffness)], self.lattice.shape, normal)
        for term, (steps, stiffness) in zip(profiled, of_profiles, strict=True):
            crossed, own = term.pairs.profile_products(term.weights, term.gains)
            block, (matrix,) = slice(start, start := start + len(own)), steps.matrices
            normal[block, :sites], normal[:sites, block] = crossed, crossed.T
            normal[block, block] = own + matrix.T * to_numpy(stiffness) @ matrix
        # A little damping fixes the constant, and outweighs the rounding of float32.
        diagonal = normal.reshape(-1)[:: len(normal) + 1]
        diagonal += 1e-5 * diagonal + 1e-7 * diagonal[:sites].mean() + 1e-14
        return normal

    def _force(
        self, field: Field, errors: list[Array], terms: list[_Term], penalties: list[Penalty]
    ) -> Array:
        pulls = dict(
            parallel_map(
                lambda t, e: (t.pairs.axis, t.pairs.pull(t.weights * e, t.gains)), terms, errors
            )
        )
        data = [sum(spline for spline, _ in pulls.values()), *(pulls[a][1] for a in field.profiles)]
        parts = zip(data, penalties, [field.spline, *field.profiles.values()], strict=True)
        return self.xp.concat(
            [
                (pull - steps.force(values, weights)).reshape(-1)
                for pull, (steps, weights), values in parts
            ]
        )

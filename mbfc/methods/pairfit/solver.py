"""One stage of the fit: a few steps of iteratively reweighted least squares."""

from math import prod

import numpy as np

from mbfc.backend.arrays import (
    Array,
    cast_like,
    detached,
    namespace,
    to_numpy,
    tracks_gradient,
)
from mbfc.backend.threads import parallel_map
from mbfc.methods.pairfit.differences import Penalty, differences_of
from mbfc.methods.pairfit.lattice import Coefficients, Lattice
from mbfc.methods.pairfit.learnt.bending import measure_bending
from mbfc.methods.pairfit.learnt.cell_terms import cell_terms
from mbfc.methods.pairfit.learnt.parameters import DISTANCES, Parameters
from mbfc.methods.pairfit.learnt.stiffness import (
    AxisTerms,
    axis_terms,
    profile_stiffness,
    spline_stiffness,
)
from mbfc.methods.pairfit.normal_equations import NormalEquations, WeightedPairs
from mbfc.methods.pairfit.packing import diagonal
from mbfc.methods.pairfit.pairs import Pairs
from mbfc.numerics.cholesky import Cholesky

# How firmly a slice's gain is held at 1, where its tie to the neighbouring slice has a weight of 1.
_SLICE_GAIN_STIFFNESS = 1e-3


class Solver:
    """Fit a lattice to its cells.

    Args:
        stage: The trained parameters of this stage.
        lattice: The spline's lattice, and the cells.
        start: The field so far.
        fine_spans: The spans of the fine lattice, which set how far apart the pairs lie.
        stiffness: The user's factor on every penalty but that on slice gains.
    """

    def __init__(
        self,
        stage: Parameters,
        lattice: Lattice,
        start: Coefficients,
        *,
        fine_spans: tuple[int, ...],
        stiffness: float,
    ) -> None:
        self.stage, self.lattice, self.start, self.stiffness = stage, lattice, start, stiffness
        self.cell_terms = cell_terms(stage, lattice.cells, detached(lattice.at_cells(start)))

        def pairs_along(axis: int) -> Pairs:
            return Pairs(axis, self.cell_terms, lattice, fine_spans[axis])

        self.pairs = parallel_map(pairs_along, [axis for axis in range(3) if fine_spans[axis]])
        # With this factor, data and penalty keep their balance at any resolution or thickness.
        self.cell_share = 1 / prod(lattice.cells_per_span)
        self.offered_weight = self._sum_by_distance([pairs.weight for pairs in self.pairs])

    def run(self) -> Coefficients:
        """Return the field after the stage's steps."""
        field = self.start
        if not self.pairs:  # The object is a single cell.
            return field
        # Reweighting converges slowly, so each step is over-relaxed by a learnt factor.
        step_lengths = namespace(field.spline).exp(self.stage.get("log_stride", field.spline))
        for step, step_length in enumerate(step_lengths):
            field = field.plus(step_length * self._solve(field, step))
        return field

    def _residuals(self, field: Coefficients) -> list[Array]:
        """Return e = Δy - Δf for the pairs along each axis."""
        corrected = self.cell_terms.log_image - self.lattice.at_cells(field)
        return parallel_map(lambda pairs: pairs.difference(corrected), self.pairs)

    def _solve(self, field: Coefficients, step: int) -> Array:
        """Return the change of the coefficients that solves one weighted least-squares problem."""
        residuals = self._residuals(field)
        equations = self._equations(field, residuals, step)
        factors = Cholesky(equations.matrix(field))
        change = factors.solve(equations.right_hand_side(field, residuals))
        if not tracks_gradient(change):
            return change

        # Implicit differentiation. At the solution the right-hand side is 0, and solving for it
        # again has the gradient of the solution. That spares a backward pass through the matrix.
        change = detached(change)
        solution = field.plus(change)
        zero = factors.solve(equations.right_hand_side(solution, self._residuals(solution)))
        return change + (zero - detached(zero))

    def _equations(self, field: Coefficients, residuals: list[Array], step: int) -> NormalEquations:
        """Set the weights w and the stiffness λ, given the field so far and its residuals."""
        summary = self.cell_terms.summary
        bending = measure_bending(self.lattice, field.spline)
        axes = axis_terms(self.stage, self.lattice, bending, summary)

        def reweight(pairs: Pairs, residual: Array) -> WeightedPairs:
            return self._reweighted(pairs, residual, axes, step)

        weighted = parallel_map(reweight, self.pairs, residuals)
        diagonals = [diagonal(data.spline_matrix, self.lattice.shape) for data in weighted]
        kept_weight = self._sum_by_distance([data.weights for data in weighted])
        spline_penalty = spline_stiffness(
            self.stage,
            step,
            lattice=self.lattice,
            bending=bending,
            axes=axes,
            evidence=np.sum(diagonals, 0),
            agreement=kept_weight / self.offered_weight,
            summary=summary,
        )
        profile_penalties = {}
        for data, residual in zip(weighted, residuals, strict=True):
            axis = data.pairs.axis
            if axis in field.profiles:
                profile_penalties[axis] = self._profile_penalty(
                    field.profiles[axis], data, residual
                )
        return NormalEquations(
            data={data.pairs.axis: data for data in weighted},
            spline_penalty=spline_penalty.times(self.stiffness),
            profile_penalties=profile_penalties,
        )

    def _reweighted(
        self, pairs: Pairs, residual: Array, axes: AxisTerms, step: int
    ) -> WeightedPairs:
        """Compute w = a₁ · a₂ · g / (1 + e² / s²)², which is all but 0 across two tissues.

        Both g and s² are products. The cells' own factors are in ``pairs``, and the others are
        the same for a whole row of pairs:

            g  = likeness of the two cells · the step's gain · the axis's gain · cell_share
            s² = sum of the two cells' variances · the step's tolerance² · the axis's factor
        """
        xp, like = namespace(axes.log_gain), axes.log_gain
        distance_of_row = cast_like(pairs.distance_of_row, like)

        log_tolerance = self.stage.get("log_tolerance", like)[step]
        precisions = xp.exp(-2 * log_tolerance - axes.log_squared_tolerance[pairs.axis])
        row_precision = cast_like(distance_of_row @ precisions, residual)[:, None, None]
        weights = pairs.weight / (residual**2 * pairs.precision * row_precision + 1) ** 2

        log_gain = self.stage.get("log_gain", like)[step] + axes.log_gain[pairs.axis]
        row_gains = distance_of_row @ xp.exp(log_gain) * self.cell_share
        return WeightedPairs(pairs, weights, row_gains, pairs.spline_matrix(weights, row_gains))

    def _profile_penalty(self, profile: Array, data: WeightedPairs, residual: Array) -> Penalty:
        """Return the penalty on one profile, from the steps between neighbouring slices."""
        pairs, cells = data.pairs, self.lattice.cells
        # These weights are from before the reweighting, which would hide a seam.
        weight = detached(pairs.weight)[pairs.neighbour_rows]
        evidence = pairs.row_sums(weight) + 1e-9

        if pairs.axis == cells.slice_axis:  # Gains may step freely, and are only held near 1.
            differences = differences_of((len(profile),), 2)
            stiffness = _SLICE_GAIN_STIFFNESS * evidence.mean() * float(to_numpy(data.row_gains)[0])
            return Penalty(differences, cast_like(stiffness * (differences.order == 0), profile))

        steps = detached(residual)[pairs.neighbour_rows].clip(-1, 1)
        mean_step = pairs.row_sums(weight * steps) / evidence
        deviation = abs(steps - cast_like(mean_step, steps)[:, None, None])
        penalty = profile_stiffness(
            self.stage,
            profile,
            steps=mean_step + np.diff(to_numpy(profile)),
            scatter=pairs.row_sums(weight * deviation) / evidence,
            evidence=evidence * self.cell_share,
            extent=cells.extents[pairs.axis],
            summary=self.cell_terms.summary,
        )
        return penalty.times(self.stiffness)

    def _sum_by_distance(self, values: list[Array]) -> np.ndarray:
        """Sum a value per pair, given for each axis, over all pairs of each distance."""
        total = np.zeros(DISTANCES)
        for pairs, along_axis in zip(self.pairs, values, strict=True):
            total += pairs.row_sums(along_axis) @ pairs.distance_of_row
        return total + 1e-9

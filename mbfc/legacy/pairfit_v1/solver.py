"""One stage of the fit: reweighted least squares on the differences between pairs of cells."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np

from mbfc.backend.arrays import (
    Array,
    cast_like,
    detached,
    namespace,
    to_float64,
    to_numpy,
    tracks_gradient,
)
from mbfc.legacy.pairfit_v1.cells import Cells, cell_features
from mbfc.legacy.pairfit_v1.lattice import Lattice
from mbfc.legacy.pairfit_v1.weights import CELL_OUTPUTS, StageWeights
from mbfc.methods.pairfit.learnt.scales import soft_clip
from mbfc.numerics.cholesky import Cholesky
from mbfc.numerics.grids import rounded_count
from mbfc.numerics.separable import contract, contract_axis
from mbfc.numerics.spline import basis_products, normal_matrix


def _far_and_near(values: Array, axis: int, offset: int) -> tuple[Array, Array]:
    """Return the values at both ends of all pairs that lie ``offset`` apart along an axis."""
    earlier_axes = (slice(None),) * axis
    far = values[(*earlier_axes, slice(offset, None))]
    near = values[(*earlier_axes, slice(-offset))]
    return far, near


def _across(values: Array, axis: int, offset: int) -> Array:
    far, near = _far_and_near(values, axis, offset)
    return far - near


@dataclass(frozen=True)
class _CellTerms:
    """How each cell enters its pairs, as the network decides."""

    weight: Array
    variance: Array
    offset: Array  # What partial volume has added to its log intensity.
    embedding: Array  # Two numbers per cell, which are close for cells of one tissue.


@dataclass(frozen=True)
class _Pairs:
    """All pairs that lie ``offset`` cells apart along one axis."""

    distance_index: int  # Which of the stage's distances this is.
    axis: int
    offset: int
    weight: Array
    precision: Array
    basis: np.ndarray  # The difference of that axis's basis across the pair.


class Solver:
    """Fit a lattice to the cells, steered by one learnt stage.

    Args:
        stage: The learnt part.
        cells: The object.
        lattice: The splines.
        distances: How far apart the pairs lie, in units of the object's longest side.
        start: The coefficients so far.
    """

    def __init__(
        self,
        stage: StageWeights,
        cells: Cells,
        lattice: Lattice,
        *,
        distances: tuple[float, ...],
        start: Array,
    ) -> None:
        self.stage = stage
        self.cells = cells
        self.lattice = lattice
        self.start = start
        self.xp = namespace(start)

        terms = self._cell_terms()
        self.log_image = cells.log_image - terms.offset
        self.pairs = []
        for axis in range(3):
            for distance_index, distance in enumerate(distances):
                offset = rounded_count(distance / cells.sizes[axis])
                if offset < cells.grid.size[axis]:
                    self.pairs.append(self._pairs_at(terms, distance_index, axis, offset))
        # With this factor, data and penalty keep their balance at any resolution or thickness.
        self.cell_volume = prod(
            max(size / lattice.knot_spacing, 1 / count)
            for count, size in zip(cells.grid.size, cells.sizes, strict=True)
        )

    def _cell_terms(self) -> _CellTerms:
        xp = self.xp
        filled = self.cells.filled
        corrected = detached(self.cells.log_image - self._field(self.start))
        features = cell_features(self.cells, corrected)
        in_object = filled > 0
        outputs = cast_like(np.zeros((CELL_OUTPUTS, *filled.shape)), filled)
        outputs[:, in_object] = self.stage.run("cells", features[:, in_object])

        edge = features[1]
        weight = xp.exp(soft_clip(outputs[0] - 0.7 * edge, 4)) * filled**2 * self.cells.user_weights
        return _CellTerms(
            weight=weight / (weight.sum() / (filled**2).sum()),
            variance=xp.exp(soft_clip(outputs[1], 3)) / 2,
            offset=0.05 * xp.tanh(outputs[2]),
            embedding=outputs[3:],
        )

    def _pairs_at(self, terms: _CellTerms, distance_index: int, axis: int, offset: int) -> _Pairs:
        unlikeness = sum(_across(channel, axis, offset) ** 2 for channel in terms.embedding)
        far_weight, near_weight = _far_and_near(terms.weight, axis, offset)
        weight = far_weight * near_weight / (1 + unlikeness) ** 2
        far_variance, near_variance = _far_and_near(terms.variance, axis, offset)
        precision = 1 / (far_variance + near_variance)
        basis = _across(self.lattice.bases[axis], 0, offset)
        return _Pairs(distance_index, axis, offset, weight, precision, basis)

    def _field(self, coefficients: Array) -> Array:
        """Evaluate the spline at the cells."""
        return contract(cast_like(coefficients, self.cells.log_image), self.lattice.bases)

    def run(self, stiffness: float) -> Array:
        """Return the coefficients after the stage's steps."""
        coefficients = self.start
        step_lengths = self.xp.exp(self.stage.get("log_stride", coefficients))
        for step, length in enumerate(step_lengths):
            coefficients = coefficients + length * self._change(coefficients, step, stiffness)
        return coefficients

    def _residuals(self, coefficients: Array) -> list[Array]:
        """Return, for each set of pairs, what the field leaves of their differences."""
        corrected = self.log_image - self._field(coefficients)
        return [_across(corrected, pairs.axis, pairs.offset) for pairs in self.pairs]

    def _change(self, coefficients: Array, step: int, stiffness: float) -> Array:
        """Reweight the pairs, and return the way to the least-squares solution."""
        xp = self.xp
        lattice = self.lattice
        residuals = self._residuals(coefficients)
        inverse_tolerances = xp.exp(-2 * self.stage.get("log_tolerance", self.log_image)[step])
        gains = xp.exp(self.stage.get("log_gain", self.log_image)[step]) * self.cell_volume
        weights = []
        for pairs, residual in zip(self.pairs, residuals, strict=True):
            misfit = residual**2 * pairs.precision * inverse_tolerances[pairs.distance_index]
            weights.append(pairs.weight / (misfit + 1) ** 2)  # Geman and McClure's weight.
        penalty = stiffness * self._penalty_weights(coefficients, weights, step)

        def downhill(at: Array, its_residuals: list[Array]) -> Array:
            """The right-hand side of the normal equations: minus half the objective's gradient."""
            weighted = [weight * its_residuals[index] for index, weight in enumerate(weights)]
            from_pairs = to_float64(self._project(weighted, gains, np.transpose).reshape(-1))
            weighted_differences = penalty * lattice.differences(at)
            return from_pairs - lattice.sum_onto_points(weighted_differences, lattice.taps)

        factors = Cholesky(self._normal_matrix(weights, gains, penalty))
        change = factors.solve(downhill(coefficients, residuals)).reshape(lattice.shape)
        if not tracks_gradient(change):
            return change
        # A further step from the solution is 0, but its gradient is the solution's. Using it
        # spares a backward pass through the normal matrix.
        solution = detached(coefficients + change)
        further_step = factors.solve(downhill(solution, self._residuals(solution)))
        gradient_only = (further_step - detached(further_step)).reshape(lattice.shape)
        return solution - coefficients + gradient_only

    def _normal_matrix(self, weights: list[Array], gains: Array, penalty: Array) -> np.ndarray:
        products = self._project(list(map(detached, weights)), detached(gains), basis_products)
        normal = np.ascontiguousarray(normal_matrix(to_numpy(products), self.lattice.shape))
        self.lattice.add_penalty(normal, penalty)
        # Differences leave the field's constant free. A little on the diagonal settles it.
        normal[np.diag_indices_from(normal)] += 1e-6 * normal.diagonal().mean() + 1e-12
        return normal

    def _penalty_weights(self, coefficients: Array, weights: list[Array], step: int) -> Array:
        """Return the weight of each of the lattice's differences, as the network decides."""
        robust_total = sum(float(detached(weight).sum()) for weight in weights)
        prior_total = sum(float(detached(pairs.weight).sum()) for pairs in self.pairs)
        agreement = robust_total / (prior_total + 1e-9)  # The share that looks like one tissue.
        shared_features = np.array([5 * (agreement - 0.5), self.cells.thinness])
        features = self.lattice.point_features(coefficients)
        outputs = self.stage.run("sites", features, shared_features)
        # Untrained, the penalty already gives way where the field bends.
        adjustment = soft_clip(outputs - 0.7 * features[0] - 0.3 * features[1], 5)
        log_stiffness = self.stage.get("log_stiffness", outputs)[step, :, None]
        return self.lattice.penalty_weights(log_stiffness + adjustment)

    def _project(
        self, per_pair: list[Array], gains: Array, matrix_of: Callable[[Array], Array]
    ) -> Array:
        """Sum a value per pair onto the control points, or onto their products.

        ``matrix_of`` turns an axis's basis into the matrix that is applied along that axis. Along
        the pairs' own axis it is given the basis's difference across the pair.
        """
        bases = self.lattice.bases
        total = cast_like(np.zeros([len(matrix_of(basis[:1])) for basis in bases]), gains)
        for axis in sorted({pairs.axis for pairs in self.pairs}):
            matrices = []
            values = []
            for pairs, pair_values in zip(self.pairs, per_pair, strict=True):
                if pairs.axis == axis:
                    matrix = cast_like(matrix_of(pairs.basis), gains)
                    matrices.append(matrix * gains[pairs.distance_index])
                    values.append(pair_values)
            all_distances = self.xp.concat(matrices, axis=1)  # One product then serves them all.
            part = contract_axis(self.xp.concat(values, axis=axis), all_distances, axis)
            for other_axis in range(3):
                if other_axis != axis:
                    part = contract_axis(part, matrix_of(bases[other_axis]), other_axis)
            total = total + part
        return total

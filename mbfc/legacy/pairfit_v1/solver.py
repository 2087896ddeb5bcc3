"""One stage of the fit: reweighted least squares on the differences between pairs of cells."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np

from mbfc.backend.arrays import (
    Array,
    Cholesky,
    cast_like,
    detached,
    namespace,
    to_device_of,
    to_float64,
    to_numpy,
    tracks_gradient,
)
from mbfc.legacy.pairfit_v1.cells import Cells, cell_features
from mbfc.legacy.pairfit_v1.lattice import Lattice
from mbfc.legacy.pairfit_v1.weights import StageWeights
from mbfc.methods.pairfit.learnt.scales import soft_clip
from mbfc.numerics.grids import rounded_count
from mbfc.numerics.separable import contract, contract_axis
from mbfc.numerics.spline import basis_products, normal_matrix


@dataclass(frozen=True)
class _Pairs:
    """All pairs that lie ``offset`` cells apart along one axis."""

    rank: int  # Which of the stage's distances this is.
    axis: int
    offset: int
    weight: Array
    precision: Array
    basis: np.ndarray  # The difference of the basis across the pair.

    def across(self, values: Array) -> Array:
        far, near = _ends(values, self.axis, self.offset)
        return far - near


def _ends(values: Array, axis: int, offset: int) -> tuple[Array, Array]:
    before = (slice(None),) * axis
    return values[(*before, slice(offset, None))], values[(*before, slice(-offset))]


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
        distances: tuple[float, ...],
        start: Array,
    ) -> None:
        self.stage, self.cells, self.lattice, self.start = stage, cells, lattice, start
        self.bases, self.xp = lattice.bases, namespace(start)
        xp, filled = self.xp, cells.filled
        features = cell_features(cells, detached(cells.log_image - self.field(start)))
        live = filled > 0
        raw = cast_like(np.zeros((5, *filled.shape)), filled)
        raw[:, live] = stage.run("cells", features[:, live])
        weight = xp.exp(soft_clip(raw[0] - 0.7 * features[1], 4)) * filled**2 * cells.trust
        weight = weight / (weight.sum() / (filled**2).sum())
        variance, offset, embedding = (
            xp.exp(soft_clip(raw[1], 3)) / 2,
            0.05 * xp.tanh(raw[2]),
            raw[3:],
        )
        self.values = cells.log_image - offset
        self.pairs = []
        for axis, (length, size) in enumerate(zip(weight.shape, cells.sizes, strict=True)):
            for rank, distance in enumerate(distances):
                apart = rounded_count(distance / size)
                if apart < length:
                    unlike = sum(xp.subtract(*_ends(e, axis, apart)) ** 2 for e in embedding)
                    both = xp.multiply(*_ends(weight, axis, apart)) / (1 + unlike) ** 2
                    precision = 1 / xp.add(*_ends(variance, axis, apart))
                    basis = np.subtract(*_ends(self.bases[axis], 0, apart))
                    self.pairs.append(_Pairs(rank, axis, apart, both, precision, basis))
        # Data and penalty keep their balance whatever the resolution or the thickness.
        sides = zip(weight.shape, cells.sizes, strict=True)
        self.per_cell = prod(max(size / lattice.knots, 1 / n) for n, size in sides)

    def field(self, coefficients: Array) -> Array:
        """Evaluate a lattice at the cells."""
        return contract(cast_like(coefficients, self.cells.log_image), self.bases)

    def run(self, stiffness: float) -> Array:
        """Return the coefficients after the stage's steps."""
        coefficients = self.start
        for step, stride in enumerate(self.xp.exp(self.stage.get("log_stride", coefficients))):
            coefficients = coefficients + stride * self._change(coefficients, step, stiffness)
        return coefficients

    def _change(self, coefficients: Array, step: int, stiffness: float) -> Array:
        corrected, xp, shape = self.values - self.field(coefficients), self.xp, self.lattice.shape
        sharpness = xp.exp(-2 * self.stage.get("log_tolerance", corrected)[step])
        gains = xp.exp(self.stage.get("log_gain", corrected)[step]) * self.per_cell
        errors = [pairs.across(corrected) for pairs in self.pairs]
        weights = [
            pairs.weight / (error**2 * pairs.precision * sharpness[pairs.rank] + 1) ** 2
            for pairs, error in zip(self.pairs, errors, strict=True)
        ]
        penalty = stiffness * self._penalty(coefficients, weights, step)

        def force(at: Array, errors: list[Array]) -> Array:
            pulls = [weight * error for weight, error in zip(weights, errors, strict=True)]
            data = to_float64(self._gather(pulls, gains, np.transpose).reshape(-1))
            bends = penalty * self.lattice.differences(at)
            return data - self.lattice.spread(bends, self.lattice.taps)

        products = self._gather(list(map(detached, weights)), detached(gains), basis_products)
        normal = np.ascontiguousarray(normal_matrix(to_numpy(products), shape))
        self.lattice.add_penalty(normal, penalty)
        normal.flat[:: len(normal) + 1] += 1e-6 * normal.diagonal().mean() + 1e-12  # The constant.
        factor = Cholesky(to_device_of(normal, coefficients))
        change = factor.solve(force(coefficients, errors)).reshape(shape)
        if not tracks_gradient(change):
            return change
        # The force is 0 at the solution, but its gradient is the solution's. This spares a
        # backward pass through the normal equations.
        solved = detached(coefficients + change)
        corrected = self.values - self.field(solved)
        zero = factor.solve(force(solved, [pairs.across(corrected) for pairs in self.pairs]))
        return solved - coefficients + (zero - detached(zero)).reshape(shape)

    def _penalty(self, coefficients: Array, weights: list[Array], step: int) -> Array:
        # How much of the pairs' weight looks like one tissue.
        kept = sum(float(detached(w).sum()) for w in weights)
        agreement = kept / (sum(float(detached(p.weight).sum()) for p in self.pairs) + 1e-9)
        features = self.lattice.site_features(coefficients)
        raw = self.stage.run(
            "sites", features, np.array([5 * (agreement - 0.5), self.cells.thinness])
        )
        softened = soft_clip(raw - 0.7 * features[0] - 0.3 * features[1], 5)
        return self.lattice.penalty_weights(
            self.stage.get("log_stiffness", raw)[step, :, None] + softened
        )

    def _gather(self, per_pair: list[Array], gains: Array, form: Callable[[Array], Array]) -> Array:
        """Contract a value per pair with ``form`` of the basis, differenced across the pair."""
        total = cast_like(np.zeros([len(form(basis[:1])) for basis in self.bases]), gains)
        for axis in {pairs.axis for pairs in self.pairs}:
            chosen = [(p, v) for p, v in zip(self.pairs, per_pair, strict=True) if p.axis == axis]
            matrix = self.xp.concat(
                [cast_like(form(p.basis), gains) * gains[p.rank] for p, _ in chosen], axis=1
            )
            part = contract_axis(self.xp.concat([v for _, v in chosen], axis=axis), matrix, axis)
            for other in {0, 1, 2} - {axis}:
                part = contract_axis(part, form(self.bases[other]), other)
            total = total + part
        return total

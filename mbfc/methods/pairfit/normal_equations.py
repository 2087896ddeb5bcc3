"""One weighted least-squares problem: its matrix, and its right-hand side.

With the weights w and the stiffness λ held fixed, the best change c of the coefficients solves

    (Σ w · Δb Δbᵀ + Σ λ · d dᵀ) c  =  Σ w · e · Δb - Σ λ · d dᵀ · coefficients

where b lists the basis functions and d is one difference. The unknowns are in the order of
:meth:`Coefficients.plus`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from mbfc.backend.arrays import Array, namespace
from mbfc.backend.threads import parallel_map
from mbfc.methods.pairfit.differences import Penalty
from mbfc.methods.pairfit.lattice import Coefficients
from mbfc.methods.pairfit.packing import unpack_sum
from mbfc.methods.pairfit.pairs import Pairs

_DAMPING = 1e-5  # As a share of each diagonal entry. It outweighs the rounding of sums in float32.
_LEAST_DAMPING = 1e-7  # As a share of their mean, for control points that no data reach.


@dataclass(frozen=True)
class WeightedPairs:
    """The pairs along one axis at one step. Their w is ``weights`` times their row's gain.

    Attributes:
        pairs: The pairs.
        weights: The factor of w that differs from pair to pair.
        row_gains: The factor that all pairs of a row share.
        spline_matrix: Their part of the spline's normal matrix, packed.
    """

    pairs: Pairs
    weights: Array
    row_gains: Array
    spline_matrix: np.ndarray


@dataclass(frozen=True)
class NormalEquations:
    """The data and the penalties of one step. Both dictionaries are keyed by axis."""

    data: dict[int, WeightedPairs]
    spline_penalty: Penalty
    profile_penalties: dict[int, Penalty]

    def matrix(self, field: Coefficients) -> np.ndarray:
        """Return the square matrix, for unknowns of the shapes of ``field``."""
        points = prod(field.spline.shape)
        size = points + sum(len(profile) for profile in field.profiles.values())
        matrix = np.zeros((size, size))
        packed = [data.spline_matrix for data in self.data.values()]
        unpack_sum([*packed, self.spline_penalty.packed_matrix()], field.spline.shape, into=matrix)

        # Two profiles have no block in common, since no pair differs along two axes.
        start = points
        for axis, penalty in self.profile_penalties.items():
            data = self.data[axis]
            with_spline, with_itself = data.pairs.profile_matrices(data.weights, data.row_gains)
            block = slice(start, start + len(with_itself))
            matrix[block, :points] = with_spline
            matrix[:points, block] = with_spline.T
            matrix[block, block] = with_itself + penalty.dense_matrix()
            start = block.stop

        # Differences say nothing of the field's constant. A little damping fixes it.
        diagonal = matrix.reshape(-1)[:: size + 1]
        diagonal += _DAMPING * diagonal + _LEAST_DAMPING * diagonal[:points].mean() + 1e-14
        return matrix

    def right_hand_side(self, field: Coefficients, residuals: Sequence[Array]) -> Array:
        """Return the vector, given the residuals that ``field`` leaves along each axis."""

        def sums_along(data: WeightedPairs, residual: Array) -> tuple[Array, Array]:
            return data.pairs.right_hand_sides(data.weights * residual, data.row_gains)

        sums = parallel_map(sums_along, self.data.values(), residuals)
        of_spline = sum(of_spline for of_spline, _ in sums)
        parts = [(of_spline - self.spline_penalty.half_gradient(field.spline)).reshape(-1)]
        for axis, (_, of_profile) in zip(self.data, sums, strict=True):
            if axis in field.profiles:
                penalty = self.profile_penalties[axis]
                parts.append(of_profile - penalty.half_gradient(field.profiles[axis]))
        return namespace(field.spline).concat(parts)

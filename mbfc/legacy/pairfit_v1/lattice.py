"""The spline's control points, and the penalty on their differences."""

from functools import reduce
from itertools import product
from math import ceil, comb, prod

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mbfc.backend.arrays import (
    Array,
    cast_like,
    namespace,
    sum_by_index,
    to_device_of,
    to_float64,
    to_numpy,
)
from mbfc.legacy.pairfit_v1.cells import Cells
from mbfc.numerics.separable import contract
from mbfc.numerics.spline import refinement, spline_basis

# Distances between knots, in units of the object's longest side.
_COARSE_KNOT_SPACING = 0.26
_FINE_KNOT_SPACING = 0.13
_POINTS_PER_DIFFERENCE = 4  # A third difference has that many. Shorter ones are padded with zeros.


class Lattice:
    """Cubic splines over the object, with knots equally far apart along every axis.

    Its algebra runs on the CPU in float64, which not every device has.

    Args:
        cells: The object.
        halvings: How often the coarse mesh is halved.

    Attributes:
        shape: Control points per axis. An axis of one cell has one, and no spans.
        bases: Per axis, the ``(cells, control points)`` basis.
        density: How much of the object each control point covers, as a vector that peaks at 1.
        points: For each penalised difference, the flat indices of its control points.
        taps: Their factors. Both are ``(differences, 4)``.
        orders: 0, 1 or 2 for a first, second or third difference.
    """

    def __init__(self, cells: Cells, *, halvings: int) -> None:
        self.grid = cells.grid
        self.knot_spacing = _COARSE_KNOT_SPACING / 2**halvings
        self.voxel_sizes = [cells.sizes[axis] / self.grid.step[axis] for axis in range(3)]
        self.spans = []
        for count, size in zip(self.grid.size, cells.sizes, strict=True):
            coarse_spans = ceil(count * size / _COARSE_KNOT_SPACING - 1e-3) if count > 1 else 0
            self.spans.append(coarse_spans * 2**halvings)
        self.shape = tuple(spans + 3 if spans else 1 for spans in self.spans)
        self.bases = [self.basis(axis, self.grid.positions(axis)) for axis in range(3)]

        covered = contract(to_float64(cells.filled), [basis.T for basis in self.bases])
        self.density = (covered / covered.max()).reshape(-1)
        points, taps, orders = _penalised_differences(self.shape)
        self.points = to_device_of(points, covered)
        self.taps = to_device_of(taps, covered)
        self.orders = to_device_of(orders, covered)
        self.tap_shares = abs(self.taps) / abs(self.taps).sum(1)[:, None]

    def basis(self, axis: int, index: np.ndarray) -> np.ndarray:
        """Return one axis's basis at native indices. Beyond the domain the field is constant."""
        spans = self.spans[axis]
        if not spans:
            return np.ones((len(index), 1))
        from_centre = (index - self.grid.centre[axis]) * self.voxel_sizes[axis] / self.knot_spacing
        return spline_basis(from_centre + spans / 2, spans)

    def refine(self, coefficients: Array) -> Array:
        """Express a field of the lattice with half as many spans on this one."""
        matrices = [refinement(spans // 2, 3) if spans else np.eye(1) for spans in self.spans]
        return contract(coefficients, matrices)

    def differences(self, coefficients: Array) -> Array:
        """Return every first, second and third difference, as a vector."""
        return (coefficients.reshape(-1)[self.points] * self.taps).sum(1)

    def sum_onto_points(self, values: Array, taps: Array) -> Array:
        """Add one value per difference, times ``taps``, onto that difference's control points."""
        terms = (values[:, None] * taps).reshape(-1)
        return sum_by_index(self.points.reshape(-1), terms, prod(self.shape))

    def point_features(self, coefficients: Array) -> Array:
        """Return ``(4, control points)``: overall and local bending, overall slope, and depth."""
        xp = namespace(coefficients)
        squares = self.differences(coefficients) ** 2
        local_slope = self._local_energy(squares, order=1)
        local_bending = self._local_energy(squares, order=2)

        def overall(local: Array) -> Array:
            return xp.ones_like(local) * (local @ self.density) / self.density.sum()

        energies = (overall(local_bending), local_bending, overall(local_slope))
        log_sizes = [0.5 * xp.log(energy + 1e-5) + 3 for energy in energies]
        depth = 3 * xp.sqrt(self.density) - 1.5
        return xp.stack([*log_sizes, depth])

    def _local_energy(self, squares: Array, *, order: int) -> Array:
        """Average one order's squared differences at each point, scaled as on the fine lattice."""
        has_order = cast_like(self.orders == order - 1, squares)
        total = self.sum_onto_points(squares * has_order, self.tap_shares)
        count = self.sum_onto_points(has_order, self.tap_shares)
        return total / (count + 1e-9) / (self.knot_spacing / _FINE_KNOT_SPACING) ** (2 * order)

    def penalty_weights(self, log_stiffness: Array) -> Array:
        """Turn ``(3, control points)`` log weights into one weight per difference."""
        at_points = log_stiffness[self.orders[:, None], self.points]
        means = (at_points * self.tap_shares).sum(1)
        return namespace(means).exp(means)

    def add_penalty(self, normal: np.ndarray, weights: Array) -> None:
        """Add the weighted squared differences to a normal matrix, in place."""
        points = to_numpy(self.points)
        taps = to_numpy(self.taps)
        products = to_numpy(weights)[:, None, None] * taps[:, :, None] * taps[:, None, :]
        flat_indices = points[:, :, None] * len(normal) + points[:, None, :]
        np.add.at(normal.reshape(-1), flat_indices.ravel(), products.ravel())


def _penalised_differences(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List the differences along each axis, and the mixed second ones: points, taps and orders."""
    flat_index = np.arange(prod(shape)).reshape(shape)
    points = [np.zeros((0, _POINTS_PER_DIFFERENCE), int)]  # A lattice of one point has none.
    taps = [np.zeros((0, _POINTS_PER_DIFFERENCE))]
    orders = []
    for degrees in product(range(4), repeat=3):  # How often each axis is differenced.
        is_along_one_axis = degrees.count(0) == 2
        is_mixed = sorted(degrees) == [0, 1, 1]
        if not (is_along_one_axis or is_mixed) or not np.less(degrees, shape).all():
            continue
        kernel = reduce(np.kron, [_difference_taps(degree) for degree in degrees])
        if is_mixed:
            kernel = kernel * 2**0.5  # Its square counts twice, as xy and as yx.
        windows = sliding_window_view(flat_index, tuple(degree + 1 for degree in degrees))
        windows = windows.reshape(-1, len(kernel))
        padding = (0, _POINTS_PER_DIFFERENCE - len(kernel))
        points.append(np.pad(windows, [(0, 0), padding]))
        taps.append(np.tile(np.pad(kernel, padding), (len(windows), 1)))
        orders += [sum(degrees) - 1] * len(windows)
    return np.concatenate(points), np.concatenate(taps), np.array(orders, int)


def _difference_taps(degree: int) -> np.ndarray:
    """Return binomial coefficients of alternating sign, such as 1, -2, 1."""
    return np.array([(-1.0) ** index * comb(degree, index) for index in range(degree + 1)])

"""The spline lattice, and the penalty on its differences."""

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

_COARSE_KNOTS = 0.26  # Of the object's longest side.
_STENCIL = 4


class Lattice:
    """Cubic splines over the object, with knots equally far apart along every axis.

    Its algebra runs on the CPU in float64, which not every device has.

    Args:
        cells: The object.
        halvings: How often the coarse mesh is halved.
    """

    def __init__(self, cells: Cells, halvings: int) -> None:
        self.grid, self.knots = cells.grid, _COARSE_KNOTS / 2**halvings
        self.per_voxel = [s / step for s, step in zip(cells.sizes, self.grid.step, strict=True)]
        self.spans = [
            ceil(n * s / _COARSE_KNOTS - 1e-3) * 2**halvings * (n > 1)
            for n, s in zip(self.grid.size, cells.sizes, strict=True)
        ]
        self.shape = tuple(s + 3 if s else 1 for s in self.spans)
        self.bases = [self.basis(axis, self.grid.positions(axis)) for axis in range(3)]
        filled = contract(to_float64(cells.filled), [b.T for b in self.bases])
        self.density = (filled / filled.max()).reshape(-1)
        self.sites, self.taps, self.orders = (
            to_device_of(v, filled) for v in _stencils(self.shape)
        )
        self.shares = abs(self.taps) / abs(self.taps).sum(1)[:, None]

    def basis(self, axis: int, index: np.ndarray) -> np.ndarray:
        """Return one axis's basis at native indices. Beyond the domain the field is constant."""
        spans = self.spans[axis]
        if not spans:
            return np.ones((len(index), 1))
        offset = (index - self.grid.centre[axis]) * self.per_voxel[axis] / self.knots
        return spline_basis(offset + spans / 2, spans)

    def refine(self, coefficients: Array) -> Array:
        """Express a field of the lattice with half as many spans on this one."""
        return contract(
            coefficients, [refinement(s // 2, 3) if s else np.eye(1) for s in self.spans]
        )

    def differences(self, coefficients: Array) -> Array:
        """Return every first, second and third difference."""
        return (coefficients.reshape(-1)[self.sites] * self.taps).sum(1)

    def spread(self, values: Array, taps: Array) -> Array:
        """Add one value per difference, times ``taps``, onto the sites that it involves."""
        terms = (values[:, None] * taps).reshape(-1)
        return sum_by_index(self.sites.reshape(-1), terms, prod(self.shape))

    def site_features(self, coefficients: Array) -> Array:
        """Return per site how much the field bends overall and nearby, its slope, and the depth."""
        squares, xp = self.differences(coefficients) ** 2, namespace(coefficients)
        energies = []
        for order in (1, 2):
            chosen = cast_like(self.orders == order - 1, squares)
            local = self.spread(squares * chosen, self.shares) / (
                self.spread(chosen, self.shares) + 1e-9
            )
            energies.append(local / (self.knots / 0.13) ** (2 * order))
        slope, bend = (xp.ones_like(e) * (e @ self.density) / self.density.sum() for e in energies)
        logs = [0.5 * xp.log(values + 1e-5) + 3 for values in (bend, energies[1], slope)]
        return xp.stack([*logs, 3 * xp.sqrt(self.density) - 1.5])

    def penalty_weights(self, log_stiffness: Array) -> Array:
        """Turn ``(3, sites)`` log weights into one weight per difference."""
        means = (log_stiffness[self.orders[:, None], self.sites] * self.shares).sum(1)
        return namespace(means).exp(means)

    def add_penalty(self, normal: np.ndarray, weights: Array) -> None:
        """Add the weighted squared differences to a normal matrix."""
        sites, taps = to_numpy(self.sites), to_numpy(self.taps)
        products = to_numpy(weights)[:, None, None] * taps[:, :, None] * taps[:, None, :]
        where = sites[:, :, None] * len(normal) + sites[:, None, :]
        np.add.at(normal.reshape(-1), where.ravel(), products.ravel())


def _stencils(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List the differences along each axis and the mixed second ones: sites, taps, order - 1."""
    index = np.arange(prod(shape)).reshape(shape)
    sites, taps, orders = [np.zeros((0, _STENCIL), int)], [np.zeros((0, _STENCIL))], []
    for degrees in product(range(4), repeat=3):
        mixed = sorted(degrees) == [0, 1, 1]
        if (degrees.count(0) == 2 or mixed) and np.less(degrees, shape).all():
            windows = sliding_window_view(index, tuple(d + 1 for d in degrees))
            rows = [np.array([(-1.0) ** k * comb(d, k) for k in range(d + 1)]) for d in degrees]
            kernel = reduce(np.kron, rows) * (2**0.5 if mixed else 1)
            spare = (0, _STENCIL - len(kernel))
            sites.append(np.pad(windows.reshape(-1, len(kernel)), [(0, 0), spare]))
            taps.append(np.tile(np.pad(kernel, spare), (len(sites[-1]), 1)))
            orders += [sum(degrees) - 1] * len(sites[-1])
    return np.concatenate(sites), np.concatenate(taps), np.array(orders, int)

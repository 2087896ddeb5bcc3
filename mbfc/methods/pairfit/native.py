"""From the fitted field to the scan's grid, which reaches beyond the object.

Out there nothing was measured. The field goes on smoothly and stays near its range inside. Where
it is low it then rises to its mean, so that the background's noise is not amplified.
"""

from itertools import product
from math import ceil

import numpy as np

from mbfc.backend.arrays import Array, cast_like, namespace, to_numpy
from mbfc.methods.pairfit.cells import Cells, mean_over
from mbfc.methods.pairfit.lattice import Field, Lattice
from mbfc.numerics.grids import Grid, rounded_count
from mbfc.numerics.separable import Separable, contract
from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.numerics.spline import spline_basis

_NODES_PER_SPAN = 3
_MOST_NODES = 96
_OVERSHOOT = 0.15  # How far the log field may leave its range in the foreground.
_FADE = 0.27  # How far from the object's hull it has mostly risen, in half sides of the object.
_THINNEST = 0.5  # A thin object's short side counts as this share of its middle one, or more.
_HULL_CELLS = 24
_HULL_SOFTNESS = 0.015


def at_voxels(lattice: Lattice, field: Field) -> Array:
    """Evaluate the field at every voxel, with no care for those outside the object."""
    grid = lattice.cells.grid
    bases = [lattice.basis(axis, np.arange(n)) for axis, n in enumerate(grid.native)]
    spline = Separable(cast_like(field.spline, lattice.cells.log_image), bases)
    return _with_profiles(spline, field, grid).dense()


def on_native_grid(lattice: Lattice, field: Field) -> Separable:
    """Return the field at every voxel, continued beyond the object."""
    cells, grid, xp = lattice.cells, lattice.cells.grid, namespace(field.spline)
    sides = [n * step for n, step in zip(grid.size, grid.step, strict=True)]
    nodes, places, bases, sigmas = [], [], [], []
    for axis, (n, side, spans) in enumerate(zip(grid.native, sides, lattice.spans, strict=True)):
        count = min(n, _MOST_NODES, max(8, rounded_count(n / side * spans * _NODES_PER_SPAN)))
        nodes.append(np.linspace(0, n - 1, count))
        places.append((nodes[-1] - grid.centre[axis]) * 2 / side * (spans > 0))
        bases.append(_continued_basis(places[-1], spans))
        sigmas.append(count / n * side / max(spans, 1))
    spline = cast_like(field.spline, cells.log_image)
    inside, values = contract(spline, lattice.bases), contract(spline, bases)
    reached = to_numpy(inside[cells.filled > 0.05 * cells.filled.max()])
    low, high = float(reached.min()), float(reached.max())
    within = values.clip(low, high)
    values = within + _OVERSHOOT * xp.tanh((values - within) / _OVERSHOOT)
    mean, softness = mean_over(inside, cells.signal), 0.1 * (high - low) + 1e-6
    above = (gaussian_smooth(values, sigmas) - mean) / softness
    far = mean + softness * xp.logaddexp(above, xp.zeros_like(above))
    fade = cast_like(1 - np.exp(-((_beyond_hull(cells, places) / _FADE) ** 2)), values)
    steps = [_interpolation(at, n) for at, n in zip(nodes, grid.native, strict=True)]
    return _with_profiles(Separable(values + fade * (far - values), steps), field, grid)


def _with_profiles(spline: Separable, field: Field, grid: Grid) -> Separable:
    for axis, profile in field.profiles.items():
        spline = spline.plus(cast_like(grid.interpolation(axis), profile) @ profile, axis)
    return spline


def _continued_basis(places: np.ndarray, spans: int) -> np.ndarray:
    """The basis from -1 to 1. Beyond, its slope dies away over half a span."""
    if not spans:
        return np.ones((len(places), 1))
    wanted = (places + 1) / 2 * spans
    edge = wanted.clip(0, spans)
    basis, step = spline_basis(edge, spans), 1e-4
    outwards = (basis - spline_basis(edge - step * np.sign(wanted - edge), spans)) / step
    return basis + outwards * 0.5 * np.tanh(2 * abs(wanted - edge))[:, None]


def _beyond_hull(cells: Cells, places: list[np.ndarray]) -> np.ndarray:
    """About how far each node lies outside the object's convex hull, which shows no anatomy."""
    size = [min(n, _HULL_CELLS) for n in cells.grid.size]
    solid = Grid.stretched(cells.grid.size, size).sample(to_numpy(cells.signal))
    solid = (solid / solid.max() * 4 - 0.6).clip(0, 1).astype(float)
    centres = [(np.arange(n) + 0.5) * 2 / n - 1 for n in size]
    squares = np.zeros([len(along) for along in places])
    # Measured by a short side alone, the rise would be an edge.
    shares = np.clip([extent or 1 for extent in cells.extents], _THINNEST, 1)
    for steps in filter(any, product((-1, 0, 1), repeat=3)):
        direction = np.divide(steps, np.linalg.norm(steps))
        # A soft maximum of the cells' heights in this direction.
        rising = [
            np.exp(c * d / _HULL_SOFTNESS)[None] for c, d in zip(centres, direction, strict=True)
        ]
        reach = _HULL_SOFTNESS * np.log(contract(solid, rising)) + 1 / _HULL_CELLS
        heights = sum(np.ix_(*map(np.multiply, places, direction)), -reach)
        squares += (heights.clip(min=0) / np.linalg.norm(direction / shares)) ** 2
    return np.sqrt(squares) / 1.5


def _interpolation(nodes: np.ndarray, length: int) -> np.ndarray:
    """Return the matrix that takes values at the nodes, through a cubic spline, to all voxels."""
    if len(nodes) == length:
        return np.eye(length)
    spans = min(ceil(0.75 * len(nodes)), len(nodes) - 4)
    given, wanted = (
        spline_basis(at / (length - 1) * spans, spans) for at in (nodes, np.arange(length))
    )
    return wanted @ np.linalg.solve(given.T @ given, given.T)

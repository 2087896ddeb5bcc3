"""From the fitted field to the scan's whole grid, which reaches beyond the object.

Out there nothing was measured. The field goes on smoothly, and stays near its range inside. Where
it is low it then rises to its mean, so that the background's noise is not amplified.

All of this is computed at a few nodes per span, and a spline carries it to the voxels.
"""

from dataclasses import dataclass
from itertools import product
from math import ceil

import numpy as np

from mbfc.backend.arrays import Array, cast_like, namespace, to_numpy
from mbfc.methods.pairfit.cells import Cells, weighted_mean
from mbfc.methods.pairfit.lattice import Coefficients, Lattice
from mbfc.methods.pairfit.learnt.scales import soft_clip
from mbfc.numerics.grids import Grid, rounded_count
from mbfc.numerics.separable import Separable, contract
from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.numerics.spline import spline_basis

_NODES_PER_SPAN = 3
_FEWEST_NODES, _MOST_NODES = 8, 96  # Per axis.
_OVERSHOOT = 0.15  # How far the log field may leave its range in the foreground.
_LEAST_FILLED = 0.05  # A cell with less foreground does not set that range.
_FADE_DISTANCE = 0.27  # So far from the object's hull, in half sides, it has mostly risen.
_THINNEST = 0.5  # A thin object's short side counts as at least this share of its middle side.
_HULL_CELLS = 24  # Per axis of the coarse grid on which the hull is found.
_HULL_SOFTNESS = 0.015  # In half sides. A hard maximum would let one cell move the hull.


@dataclass(frozen=True)
class _Nodes:
    """The nodes along one axis.

    Attributes:
        voxel_index: Where they lie in the volume.
        position: The same, from -1 to 1 across the object's box.
        per_span: How many of them a span of the lattice has.
    """

    voxel_index: np.ndarray
    position: np.ndarray
    per_span: float


def with_background(lattice: Lattice, field: Coefficients) -> Separable:
    """Return the log field at every voxel, continued beyond the object."""
    cells = lattice.cells
    nodes = [_nodes_along(lattice, axis) for axis in range(3)]
    positions = [along.position for along in nodes]
    spline = cast_like(field.spline, cells.log_image)
    at_cells = contract(spline, lattice.bases)
    at_nodes = contract(spline, list(map(_continued_basis, positions, lattice.spans)))

    in_foreground = to_numpy(at_cells[cells.filled > _LEAST_FILLED * cells.filled.max()])
    low, high = float(in_foreground.min()), float(in_foreground.max())
    within_range = at_nodes.clip(low, high)
    near = within_range + soft_clip(at_nodes - within_range, _OVERSHOOT)

    blurred = gaussian_smooth(near, [along.per_span for along in nodes])
    mean = weighted_mean(at_cells, cells.signal)
    far = _soft_maximum(blurred, mean, softness=0.1 * (high - low) + 1e-6)

    distance = _distance_from_hull(cells, positions)
    share_of_far = cast_like(1 - np.exp(-((distance / _FADE_DISTANCE) ** 2)), near)
    to_voxels = [_interpolation(nodes[a].voxel_index, cells.grid.native[a]) for a in range(3)]
    return lattice.add_profiles(Separable(near + share_of_far * (far - near), to_voxels), field)


def _nodes_along(lattice: Lattice, axis: int) -> _Nodes:
    grid, spans = lattice.cells.grid, lattice.spans[axis]
    length, side = grid.native[axis], grid.size[axis] * grid.step[axis]
    wanted = max(_FEWEST_NODES, rounded_count(length / side * spans * _NODES_PER_SPAN))
    count = min(length, _MOST_NODES, wanted)
    voxel_index = np.linspace(0, length - 1, count)
    position = (voxel_index - grid.centre[axis]) * 2 / side if spans else np.zeros(count)
    return _Nodes(voxel_index, position, per_span=count / length * side / max(spans, 1))


def _soft_maximum(values: Array, floor: Array, *, softness: float) -> Array:
    xp, above = namespace(values), (values - floor) / softness
    return floor + softness * xp.logaddexp(above, xp.zeros_like(above))


def _continued_basis(positions: np.ndarray, spans: int) -> np.ndarray:
    """Evaluate the basis from -1 to 1. Beyond, its slope dies away over half a span."""
    if spans == 0:
        return np.ones((len(positions), 1))
    in_spans = (positions + 1) / 2 * spans
    nearest = in_spans.clip(0, spans)
    beyond = in_spans - nearest
    basis, step = spline_basis(nearest, spans), 1e-4
    outward_slope = (basis - spline_basis(nearest - step * np.sign(beyond), spans)) / step
    return basis + outward_slope * 0.5 * np.tanh(2 * abs(beyond))[:, None]


def _distance_from_hull(cells: Cells, positions: list[np.ndarray]) -> np.ndarray:
    """Estimate how far each node lies outside the object's convex hull, in half sides.

    Unlike the outline, the hull draws no anatomy into the field. It is taken as the planes that
    touch the object from the 26 directions of a cube's faces, edges and corners.
    """
    size = [min(count, _HULL_CELLS) for count in cells.grid.size]
    signal = Grid.stretched(cells.grid.size, size).sample(to_numpy(cells.signal))
    # A cell counts from 15 % of the highest signal on, and fully from 40 %.
    solid = (signal / signal.max() * 4 - 0.6).clip(0, 1).astype(float)
    centres = [(np.arange(count) + 0.5) * 2 / count - 1 for count in size]
    # Measured by a thin side alone, the rise would be so quick that it would show as an edge.
    side_shares = np.clip([extent or 1 for extent in cells.extents], _THINNEST, 1)

    squares = np.zeros([len(along) for along in positions])
    for signs in product((-1, 0, 1), repeat=3):
        if not any(signs):
            continue
        direction = np.divide(signs, np.linalg.norm(signs))
        # The plane's height is a soft maximum over the cells, whose sum splits by axis.
        factors = [np.exp(centres[a] * direction[a] / _HULL_SOFTNESS)[None] for a in range(3)]
        plane = _HULL_SOFTNESS * np.log(contract(solid, factors)) + 1 / _HULL_CELLS
        along_x, along_y, along_z = np.ix_(*map(np.multiply, positions, direction))
        above_plane = (-plane + along_x + along_y + along_z).clip(min=0)
        squares += (above_plane / np.linalg.norm(direction / side_shares)) ** 2
    return np.sqrt(squares) / 1.5  # A node lies beyond several planes at once.


def _interpolation(nodes: np.ndarray, length: int) -> np.ndarray:
    """Return the matrix that takes values at the nodes, through a cubic spline, to all voxels."""
    if len(nodes) == length:
        return np.eye(length)
    # With fewer control points than nodes, the fit is well posed and does not ring.
    spans = min(ceil(0.75 * len(nodes)), len(nodes) - 4)
    at_nodes = spline_basis(nodes / (length - 1) * spans, spans)
    at_voxels = spline_basis(np.arange(length) / (length - 1) * spans, spans)
    return at_voxels @ np.linalg.solve(at_nodes.T @ at_nodes, at_nodes.T)

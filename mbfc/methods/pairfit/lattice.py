"""The family of log fields f: a cubic B-spline, plus a profile along each long or thin axis."""

from dataclasses import dataclass
from math import ceil, prod

import numpy as np

from mbfc.backend.arrays import Array, cast_like, to_device_of, to_float64, to_numpy
from mbfc.methods.pairfit.cells import Cells
from mbfc.numerics.grids import rounded_count
from mbfc.numerics.separable import Separable, as_axis, contract
from mbfc.numerics.spline import spline_basis

_MOST_SPANS = 8  # Along the object's middle side.
_MOST_CONTROL_POINTS = 1250  # The time of a solve grows with the cube of this.


@dataclass(frozen=True)
class Coefficients:
    """The unknowns of the fit. They are float64 and on the CPU, since some devices lack that type.

    Attributes:
        spline: The value of each control point.
        profiles: For each axis that has a profile, a value for each slice of cells.
    """

    spline: Array
    profiles: dict[int, Array]

    def plus(self, change: Array) -> "Coefficients":
        """Add a vector that lists the spline's coefficients, and then those of each profile."""
        start = prod(self.spline.shape)
        spline = self.spline + change[:start].reshape(self.spline.shape)
        profiles = {}
        for axis, profile in self.profiles.items():
            stop = start + len(profile)
            profiles[axis] = profile + change[start:stop]
            start = stop
        return Coefficients(spline, profiles)


class Lattice:
    """The control points of a cubic B-spline that just covers the cells.

    Args:
        cells: The object.
        spans: The count of knot intervals per axis. Along an axis with 0, the field is constant.

    Attributes:
        shape: The count of control points per axis.
        bases: Per axis, the ``(cells, control points)`` values of the basis functions.
        density: How much of the object lies under each control point, with a maximum of 1.
        coverage: The share of what lies under each control point that is object.
    """

    def __init__(self, cells: Cells, spans: tuple[int, ...]) -> None:
        self.cells, self.spans = cells, spans
        self.shape = _control_points(spans)
        self.bases = [self._basis_at(axis, cells.grid.positions(axis)) for axis in range(3)]
        self.cells_per_span = [cells.grid.size[axis] / max(spans[axis], 1) for axis in range(3)]
        mass = contract(to_float64(to_numpy(cells.signal)), [basis.T for basis in self.bases])
        full_mass = contract(np.ones((1, 1, 1)), [basis.sum(0)[:, None] for basis in self.bases])
        self.density = mass / mass.max()
        self.coverage = mass / full_mass.clip(min=1e-9)

    def initial(self, slice_gains: np.ndarray | None = None) -> Coefficients:
        """Return a flat field, apart from any first guess of the log gain of each slice."""
        cells = self.cells
        profiles = {axis: np.zeros(cells.grid.size[axis]) for axis in cells.profiled_axes}
        if cells.slice_axis is not None:
            profiles[cells.slice_axis] = cells.grid.averaging(cells.slice_axis) @ slice_gains
        like = to_float64(cells.signal[:0])  # An empty array of the right library.
        return Coefficients(
            spline=to_device_of(np.zeros(self.shape), like),
            profiles={axis: to_device_of(profiles[axis], like) for axis in sorted(profiles)},
        )

    def refined_from(self, coarser: "Lattice", field: Coefficients) -> Coefficients:
        """Express the field of a coarser lattice on this one, by least squares along each axis."""
        conversions = []
        for own_spans, coarser_spans in zip(self.spans, coarser.spans, strict=True):
            samples = np.linspace(0, 1, 4 * own_spans + 4)
            own, given = _basis(samples, own_spans), _basis(samples, coarser_spans)
            conversions.append(np.linalg.solve(own.T @ own, own.T @ given))
        return Coefficients(contract(field.spline, conversions), field.profiles)

    def at_cells(self, field: Coefficients) -> Array:
        """Evaluate the log field at every cell."""
        values = contract(cast_like(field.spline, self.cells.log_image), self.bases)
        for axis, profile in field.profiles.items():
            values = values + as_axis(cast_like(profile, values), axis, 3)
        return values

    def at_voxels(self, field: Coefficients) -> Separable:
        """Evaluate the log field at every voxel. Beyond the cells it repeats their last values."""
        native = self.cells.grid.native
        bases = [self._basis_at(axis, np.arange(native[axis])) for axis in range(3)]
        spline = Separable(cast_like(field.spline, self.cells.log_image), bases)
        return self.add_profiles(spline, field)

    def add_profiles(self, log_field: Separable, field: Coefficients) -> Separable:
        """Add the profiles of ``field`` to a log field on the volume's grid."""
        for axis, profile in field.profiles.items():
            to_voxels = cast_like(self.cells.grid.interpolation(axis), profile)
            log_field = log_field.plus(to_voxels @ profile, axis)
        return log_field

    def _basis_at(self, axis: int, voxel_index: np.ndarray) -> np.ndarray:
        grid = self.cells.grid
        side = grid.step[axis] * grid.size[axis]
        return _basis((voxel_index - grid.centre[axis]) / side + 0.5, self.spans[axis])


def fine_spans(cells: Cells, *, share: float = 1.0) -> tuple[int, ...]:
    """Return the spans of the finest lattice within the limits. A span has two voxels or more.

    Spans grow with the root of a side. A field changes less along a short side than along a long
    one, but far more than in proportion. Every axis gets only the ``share`` of its usual spans.
    """
    voxels = [
        round(count * step) for count, step in zip(cells.grid.size, cells.grid.step, strict=True)
    ]
    for quarters in range(4 * _MOST_SPANS, 0, -1):
        along_middle_side = quarters / 4 * share
        spans = tuple(
            min(rounded_count(along_middle_side * extent**0.5), count // 2)
            for extent, count in zip(cells.extents, voxels, strict=True)
        )
        if prod(_control_points(spans)) <= _MOST_CONTROL_POINTS:
            break
    return spans


def halved(spans: tuple[int, ...]) -> tuple[int, ...]:
    """Return the spans of the coarse lattice."""
    return tuple(ceil(count / 2) for count in spans)


def _control_points(spans: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(count + 3 if count else 1 for count in spans)


def _basis(positions: np.ndarray, spans: int) -> np.ndarray:
    """Evaluate the basis functions at positions that run from 0 to 1 across the lattice."""
    if spans == 0:
        return np.ones((len(positions), 1))
    return spline_basis(positions * spans, spans)

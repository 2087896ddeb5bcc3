"""The family of fields: a 3D spline, plus a profile along each long or thin axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, prod

import numpy as np

from mbfc.backend.arrays import Array, cast_like, to_device_of, to_float64, to_numpy
from mbfc.methods.pairfit.cells import Cells
from mbfc.numerics.grids import rounded_count
from mbfc.numerics.separable import contract
from mbfc.numerics.spline import spline_basis

_MOST_SPANS = 8  # Along the object's middle side.
_MOST_COEFFICIENTS = 1250  # The time of a solve grows with the cube of this.


@dataclass(frozen=True)
class Field:
    """A log field: spline coefficients, and a value per cell along each profiled axis."""

    spline: Array
    profiles: dict[int, Array]

    def plus(self, change: Array) -> "Field":
        """Add a vector that lists the spline's coefficients, and then each profile."""
        start, moved = prod(self.spline.shape), {}
        spline = self.spline + change[:start].reshape(self.spline.shape)
        for axis, profile in self.profiles.items():
            moved[axis] = profile + change[start : (start := start + len(profile))]
        return Field(spline, moved)


class Lattice:
    """Cubic splines over the object. Each axis has spans of its own.

    Spans grow with the root of a side: a field changes less along a short side than along a long
    one, but far more than in proportion. The algebra runs on the CPU in float64, which not every
    device has.

    Args:
        cells: The object.
        coarse: Take half the spans.
    """

    def __init__(self, cells: Cells, *, coarse: bool) -> None:
        self.cells, size = cells, cells.grid.size
        self.spans = [ceil(s / 2) if coarse else s for s in _spans(cells)]
        self.shape = tuple(s + 3 if s else 1 for s in self.spans)
        self.bases = [self.basis(axis, cells.grid.positions(axis)) for axis in range(3)]
        self.cells_per_span = [n / max(s, 1) for n, s in zip(size, self.spans, strict=True)]
        mass = contract(to_float64(to_numpy(cells.signal)), [basis.T for basis in self.bases])
        whole = contract(np.ones((1, 1, 1)), [basis.sum(0)[:, None] for basis in self.bases])
        self.density, self.coverage = mass / mass.max(), mass / whole.clip(min=1e-9)

    def basis(self, axis: int, index: np.ndarray) -> np.ndarray:
        """Return one axis's basis at native indices. Beyond the object the field is constant."""
        grid = self.cells.grid
        shares = (index - grid.centre[axis]) / (grid.step[axis] * grid.size[axis]) + 0.5
        return _basis(shares, self.spans[axis])

    def start(self, gains: np.ndarray | None) -> Field:
        """Return no field, but for the log ``gains`` of the scan's slices if they are stepped."""
        cells, zero = self.cells, to_float64(self.cells.signal[:0])
        profiles = {axis: np.zeros(cells.grid.size[axis]) for axis in cells.profiled}
        if cells.stepped is not None:
            profiles[cells.stepped] = cells.grid.averaging(cells.stepped) @ gains
        in_order = {axis: to_device_of(profiles[axis], zero) for axis in sorted(profiles)}
        return Field(to_device_of(np.zeros(self.shape), zero), in_order)

    def adopt(self, field: Field, other: "Lattice") -> Field:
        """Express a field of another lattice on this one."""
        steps = []
        for spans in zip(self.spans, other.spans, strict=True):
            own, given = (_basis(np.linspace(0, 1, 4 * spans[0] + 4), count) for count in spans)
            steps.append(np.linalg.solve(own.T @ own, own.T @ given))
        return Field(contract(field.spline, steps), field.profiles)

    def at_cells(self, field: Field) -> Array:
        """Evaluate a field at the cells."""
        values = contract(cast_like(field.spline, self.cells.log_image), self.bases)
        for axis, profile in field.profiles.items():
            values = values + along(cast_like(profile, values), axis)
        return values


def along(profile: Array, axis: int) -> Array:
    """Shape a value per slice so that it broadcasts over a volume."""
    return profile.reshape(-1, *[1] * (2 - axis))


def _basis(shares: np.ndarray, spans: int) -> np.ndarray:
    return spline_basis(shares * spans, spans) if spans else np.ones((len(shares), 1))


def _spans(cells: Cells) -> Sequence[int]:
    counts = [round(n * step) for n, step in zip(cells.grid.size, cells.grid.step, strict=True)]
    for quarters in range(4 * _MOST_SPANS, 0, -1):
        spans = [
            min(rounded_count(quarters / 4 * e**0.5), n // 2)
            for e, n in zip(cells.extents, counts, strict=True)
        ]
        if prod(s + 3 if s else 1 for s in spans) <= _MOST_COEFFICIENTS:
            break
    return spans

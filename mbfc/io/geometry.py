"""Affines: voxel sizes, axis order, and bringing one grid's voxels onto another.

An affine is a 4 x 4 matrix from voxel indices to millimetres in RAS: right, anterior, superior.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from mbfc.backend.arrays import Array, namespace
from mbfc.errors import MbfcError, require

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
# Grids whose corners agree to this fraction of a voxel differ only by a header's rounding.
_SAME_PLACE_VOXELS = 0.01


def voxel_sizes(affine: np.ndarray) -> tuple[float, ...]:
    """Return the spacing of the three axes, or raise an error that names the one that has none."""
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    for axis, size in enumerate(sizes):
        require(
            np.isfinite(size) and size > 0,
            f"the spacing of axis {axis} ({'xyz'[axis]}) is {size:g}. Repair the header's affine.",
        )
    return tuple(float(size) for size in sizes)


@dataclass(frozen=True)
class Orientation:
    """The exact reordering between stored axes and the nearest right, anterior, superior ones.

    Attributes:
        order: The stored axis behind each RAS axis.
        flips: The RAS axes that are stored backwards.
    """

    order: tuple[int, ...]
    flips: tuple[int, ...]

    @classmethod
    def of(cls, affine: np.ndarray) -> "Orientation":
        """Find the reordering that brings the affine's columns closest to the identity."""
        cosines = affine[:3, :3] / voxel_sizes(affine)

        def agreement(order: tuple[int, ...]) -> float:
            return np.abs(cosines[range(3), order]).sum()

        order = max(permutations(range(3)), key=agreement)
        flips = tuple(axis for axis in range(3) if cosines[axis, order[axis]] < 0)
        return cls(order, flips)

    def reorder(self, per_axis: Sequence[float]) -> tuple[float, ...]:
        """Put one number per stored axis into RAS order."""
        return tuple(per_axis[axis] for axis in self.order)

    @property
    def inverse(self) -> tuple[int, ...]:
        """The RAS axis behind each stored axis."""
        return tuple(self.order.index(axis) for axis in range(3))

    def to_ras(self, values: Array) -> Array:
        """Reorder a stored volume with three axes. The result may share its memory."""
        xp = namespace(values)
        values = xp.permute_dims(values, self.order)
        if self.flips:
            values = xp.flip(values, axis=self.flips)
        return values

    def to_stored(self, values: Array) -> Array:
        """Undo :meth:`to_ras`."""
        xp = namespace(values)
        if self.flips:
            values = xp.flip(values, axis=self.flips)
        return xp.permute_dims(values, self.inverse)

    def index_map(self, stored_shape: Sequence[int]) -> np.ndarray:
        """Return the 4 x 4 matrix from RAS indices to stored indices."""
        matrix = np.eye(4)[:, [*self.order, 3]]
        for axis in self.flips:
            stored_axis = self.order[axis]
            matrix[:, axis] *= -1
            matrix[stored_axis, 3] = stored_shape[stored_axis] - 1
        return matrix


def onto_grid(
    values: np.ndarray,
    affine: np.ndarray,
    *,
    target_shape: Sequence[int],
    target_affine: np.ndarray,
    resample_order: int | None,
    beyond: str,
    way_out: str,
) -> np.ndarray:
    """Return a volume on another grid. The same voxels in another axis order are reordered exactly.

    Args:
        values: The volume, with three axes.
        affine: Where it lies.
        target_shape: The three lengths of the other grid.
        target_affine: Where that lies.
        resample_order: The order of the interpolating spline, or ``None`` to refuse a grid whose
            voxels lie elsewhere.
        beyond: SciPy's rule for the values outside the volume.
        way_out: The last sentence of that refusal.
    """
    voxel_sizes(affine)  # Refuses an axis without a spacing.
    to_target_indices = np.linalg.pinv(target_affine) @ affine
    orientation = Orientation.of(to_target_indices)
    reordered = np.flip(values.transpose(orientation.order), orientation.flips)

    corners = _corner_indices(target_shape)
    reordered_corners = to_target_indices @ orientation.index_map(values.shape) @ corners
    drift_voxels = reordered_corners - corners
    if reordered.shape == tuple(target_shape) and np.abs(drift_voxels).max() <= _SAME_PLACE_VOXELS:
        return reordered
    if resample_order is None:
        drift_mm = np.linalg.norm(target_affine @ drift_voxels, axis=0).max()
        raise MbfcError(
            f"its grid is not the scan's: shape {values.shape} against {tuple(target_shape)}, and "
            f"corners up to {drift_mm:.3g} mm apart. {way_out}"
        )
    from scipy.ndimage import affine_transform

    to_source_indices = np.linalg.pinv(to_target_indices)[:3]
    return affine_transform(
        values, to_source_indices, output_shape=target_shape, order=resample_order, mode=beyond
    )


def _corner_indices(shape: Sequence[int]) -> np.ndarray:
    """Return a grid's eight corners as the columns of a 4 x 8 matrix, whose last row is 1."""
    first_and_last = [(0, length - 1) for length in shape]
    return np.array([[*corner, 1] for corner in product(*first_and_last)]).T

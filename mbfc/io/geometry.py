"""Affines: voxel sizes, axis order, and bringing one grid's voxels onto another."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from mbfc.backend.arrays import Array, namespace
from mbfc.errors import MbfcError, require

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_SAME_PLACE = 0.01  # Voxels.


def voxel_sizes(affine: np.ndarray) -> tuple[float, ...]:
    """Return the spacing of the three axes, or name the one that has none."""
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
        order = max(permutations(range(3)), key=lambda o: np.abs(cosines[range(3), o]).sum())
        return cls(order, tuple(i for i in range(3) if cosines[i, order[i]] < 0))

    def reorder(self, per_axis: Sequence[float]) -> tuple[float, ...]:
        """Put one number per stored axis into RAS order."""
        return tuple(per_axis[axis] for axis in self.order)

    @property
    def inverse(self) -> tuple[int, ...]:
        """The RAS axis behind each stored axis."""
        return tuple(self.order.index(axis) for axis in range(3))

    def to_ras(self, values: Array) -> Array:
        """Reorder a stored volume. The result may share its memory."""
        xp = namespace(values)
        values = xp.permute_dims(values, self.order)
        return xp.flip(values, axis=self.flips) if self.flips else values

    def to_stored(self, values: Array) -> Array:
        """Undo :meth:`to_ras`."""
        xp = namespace(values)
        values = xp.flip(values, axis=self.flips) if self.flips else values
        return xp.permute_dims(values, self.inverse)

    def index_map(self, stored_shape: Sequence[int]) -> np.ndarray:
        """Return the 4 x 4 matrix from RAS indices to stored indices."""
        matrix = np.eye(4)[:, [*self.order, 3]]
        for axis in self.flips:
            matrix[:, axis] *= -1
            matrix[self.order[axis], 3] = stored_shape[self.order[axis]] - 1
        return matrix


def onto_grid(
    values: np.ndarray,
    affine: np.ndarray,
    shape: Sequence[int],
    target: np.ndarray,
    *,
    resample_order: int | None,
    beyond: str,
    way_out: str,
) -> np.ndarray:
    """Return a volume on the grid of ``shape`` and ``target``.

    The same voxels in another axis order are reordered exactly. Another grid is an error, unless
    ``resample_order`` names a spline order; ``beyond`` is then SciPy's rule for the outside.
    """
    voxel_sizes(affine)
    to_target = np.linalg.pinv(target) @ affine
    turn = Orientation.of(to_target)
    reordered = np.flip(values.transpose(turn.order), turn.flips)
    corners = np.array([[*corner, 1] for corner in product(*[(0, n - 1) for n in shape])]).T
    drift = to_target @ turn.index_map(values.shape) @ corners - corners
    if reordered.shape == tuple(shape) and np.abs(drift).max() <= _SAME_PLACE:
        return reordered
    if resample_order is None:
        offset = np.linalg.norm(target @ drift, axis=0).max()
        raise MbfcError(
            f"its grid is not the scan's: shape {values.shape} against {tuple(shape)}, and corners "
            f"up to {offset:.3g} mm apart. {way_out}"
        )
    from scipy.ndimage import affine_transform

    return affine_transform(
        values, np.linalg.pinv(to_target)[:3], output_shape=shape, order=resample_order, mode=beyond
    )

"""Random views of a volume: crops, slabs, rotations and coarser voxels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import RandomState
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

from mbfc.numerics.grids import Grid
from mbfc.simulation.fields import log_uniform


@dataclass(frozen=True)
class Poser:
    """Draws views of volumes.

    Attributes:
        rng: The only source of randomness.
        voxels: About how many voxels a typical view has. It is never finer than its volume.
        slab_share: The share of views that are cut down to between 1 and 20 slices.
    """

    rng: RandomState
    voxels: int
    slab_share: float

    def view(
        self, shape: Sequence[int], spacing: Sequence[float], *, crop_share: float, size: float = 1
    ) -> tuple[Grid, list[float]]:
        """Return a grid over part of a volume, and its voxel size.

        Args:
            shape: The volume's shape.
            spacing: The volume's voxel size.
            crop_share: How often each axis is cropped.
            size: How many times the typical count of voxels this view has.
        """
        rng = self.rng
        most_voxels = self.voxels * size * log_uniform(rng, 0.5, 2)
        native_counts, native_mm = np.array(shape, float), np.array(spacing, float)
        is_cropped = rng.rand(3) < crop_share
        lengths = native_counts * np.where(is_cropped, rng.uniform(0.4, 0.95, 3), 1)

        slice_axis = int(native_mm.argmax()) if rng.rand() < 0.5 else rng.randint(3)
        is_slab = rng.rand() < self.slab_share
        proportions = np.ones(3)
        if rng.rand() < 0.3:  # Thick slices.
            proportions[slice_axis] = rng.uniform(1.5, 3.5)
        slab_slices = rng.randint(1, 4) if rng.rand() < 0.25 else rng.randint(6, 21)

        for voxel_mm in native_mm.min() * 1.04 ** np.arange(200):
            steps = np.maximum(voxel_mm * proportions / native_mm, 1)
            counts = np.maximum(lengths / steps, 1).astype(int)
            if is_slab:
                counts[slice_axis] = min(counts[slice_axis], slab_slices)
            if counts.prod() <= most_voxels:
                break

        placement = rng.rand(3)
        if is_slab:
            placement[slice_axis] = rng.uniform(0.3, 0.7)
        centre = (counts * steps - 1) / 2 + placement * (native_counts - counts * steps)
        grid = Grid(
            tuple(shape), tuple(counts.tolist()), tuple(steps.tolist()), tuple(centre.tolist())
        )
        return grid, (steps * native_mm * rng.lognormal(0, 0.1, 3)).tolist()

    def pose(
        self,
        volumes: Tensor,
        spacing: Sequence[float],
        *,
        crop_share: float = 0.25,
        size: float = 1.4,
    ) -> tuple[Tensor, list[float]]:
        """Return a view of ``(C, I, J, K)`` volumes, at times rotated, and its voxel size."""
        grid, spacing = self.view(volumes.shape[1:], spacing, crop_share=crop_share, size=size)
        volumes = grid.sample(volumes, repeat_edge=True)
        if self.rng.rand() < 0.35:
            volumes = _rotated(volumes, spacing, self.rng)
        return volumes, spacing


def _rotated(volumes: Tensor, spacing: Sequence[float], rng: RandomState) -> Tensor:
    """Rotate ``(C, I, J, K)`` volumes: freely, or in the plane of slices that are few or thick."""
    shape = np.array(volumes.shape[1:])
    sides = shape * np.array(spacing)
    rotation_vector = rng.normal(0, 0.4, 3)
    if max(spacing) > 1.8 * min(spacing) or sides.min() < 0.5 * sides.max():
        rotation_vector[np.arange(3) != shape.argmin()] = 0
    # torch measures each axis from -1 to 1, and lists the axes in reverse.
    matrix = Rotation.from_rotvec(rotation_vector).as_matrix() * sides / sides[:, None]
    affine = torch.from_numpy(np.pad(matrix[::-1, ::-1], [(0, 0), (0, 1)])).float()
    positions = affine_grid(affine[None], [1, *volumes.shape], align_corners=False)
    return grid_sample(volumes[None], positions, padding_mode="reflection", align_corners=False)[0]

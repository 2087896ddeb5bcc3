"""Random views of a volume: crops, slabs, turns and coarser voxels."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import RandomState
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

from mbfc.numerics.grids import Grid


def random_view(
    shape: Sequence[int],
    spacing: Sequence[float],
    rng: RandomState,
    *,
    voxels: float,
    crops: float,
    slabs: float,
) -> tuple[Grid, list[float]]:
    """Return a grid over part of a volume, and its voxel size.

    Args:
        shape: The volume's.
        spacing: The volume's.
        rng: The only source of randomness.
        voxels: About the most that the view has. It is never finer than the volume.
        crops: How often each axis is cropped.
        slabs: How often one axis is cut down to between 1 and 20 slices.
    """
    counts, sizes = np.array(shape, float), np.array(spacing, float)
    lengths = counts * np.where(rng.rand(3) < crops, rng.uniform(0.4, 0.95, 3), 1)
    normal, slab = int(sizes.argmax()) if rng.rand() < 0.5 else rng.randint(3), rng.rand() < slabs
    depth = np.ones(3)
    depth[normal] = rng.uniform(1.5, 3.5) if rng.rand() < 0.3 else 1
    slices = rng.randint(1, 4) if rng.rand() < 0.25 else rng.randint(6, 21)
    for side in sizes.min() * 1.04 ** np.arange(200):
        steps = np.maximum(side * depth / sizes, 1)
        size = np.maximum(lengths / steps, 1).astype(int)
        size[normal] = min(size[normal], slices) if slab else size[normal]
        if size.prod() <= voxels:
            break
    place = rng.rand(3)
    place[normal] = rng.uniform(0.3, 0.7) if slab else place[normal]
    centre = (size * steps - 1) / 2 + place * (counts - size * steps)
    grid = Grid(tuple(shape), tuple(size.tolist()), tuple(steps.tolist()), tuple(centre.tolist()))
    return grid, (steps * sizes * rng.lognormal(0, 0.1, 3)).tolist()


def turned(volumes: Tensor, spacing: Sequence[float], rng: RandomState) -> Tensor:
    """Rotate ``(C, I, J, K)`` volumes: freely, or in the plane of slices that are few or thick."""
    shape = np.array(volumes.shape[1:])
    sides, turn = shape * np.array(spacing), rng.normal(0, 0.4, 3)
    if max(spacing) > 1.8 * min(spacing) or sides.min() < 0.5 * sides.max():
        turn *= np.arange(3) == shape.argmin()
    matrix = (Rotation.from_rotvec(turn).as_matrix() * sides / sides[:, None])[::-1, ::-1]
    theta = torch.from_numpy(np.pad(matrix, [(0, 0), (0, 1)])).float()[None]
    places = affine_grid(theta, [1, *volumes.shape], align_corners=False)
    return grid_sample(volumes[None], places, padding_mode="reflection", align_corners=False)[0]

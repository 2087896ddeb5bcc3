"""Resampling to a network's working grid."""

from typing import Any

import numpy as np
from monai.transforms import Transform

from mbfc.errors import require
from mbfc.fields.grids import Grid
from mbfc.transforms.base import EachKey, channels, like, spacing_of


class ResampleToCube(Transform):
    """Average a 2D or 3D image onto a square or cube with the same middle.

    By default the voxels are even, and the cube just holds the field of view.

    Args:
        size: Voxels per side.
        spacing_mm: A fixed voxel size, with cropping or zero-padding. DeepN4's paper has 128 and 2.
        stretch: Fill the cube along every axis. UBC does this, with a size of 100.
        repeat_edge: Pad with the edge, as a field needs, and not with zeros.
    """

    def __init__(
        self,
        size: int,
        *,
        spacing_mm: float | None = None,
        stretch: bool = False,
        repeat_edge: bool = False,
    ) -> None:
        require(size >= 2, f"size must be 2 or more, not {size}.")
        require(spacing_mm is None or spacing_mm > 0, f"spacing_mm must be above 0: {spacing_mm}.")
        require(not (stretch and spacing_mm), "stretch sets the voxel size. Leave out spacing_mm.")
        self.size, self.spacing_mm, self.stretch = size, spacing_mm, stretch
        self.repeat_edge = repeat_edge

    def __call__(self, image: Any) -> Any:
        values = channels(image)
        shape = values.shape[1:]
        if self.stretch:
            grid = Grid.stretched(shape, [self.size] * len(shape))
        else:
            grid = Grid.cube(shape, spacing_of(image), self.size, self.spacing_mm)
        index_map = np.eye(4)
        for axis, step in enumerate(grid.step):
            index_map[axis, axis], index_map[axis, 3] = step, grid.positions(axis)[0]
        return like(grid.sample(values, repeat_edge=self.repeat_edge), image, index_map)


class ResampleToCubed(EachKey):
    """Dictionary form of :class:`ResampleToCube`."""

    inner = ResampleToCube


ResampleToCubeD = ResampleToCubeDict = ResampleToCubed

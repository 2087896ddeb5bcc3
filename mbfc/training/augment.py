"""Spatial augmentation that keeps a field valid.

MONAI's ``RandAffined`` takes several times longer than a training step of these small networks.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection
from monai.transforms import MapTransform, Randomizable
from scipy.linalg import expm
from torch.nn.functional import affine_grid, grid_sample

from mbfc.fields.separable import marginals
from mbfc.transforms.base import Data, channels


class RandPosed(Randomizable, MapTransform):
    """Turn, zoom, shift and mirror squares or cubes. Beyond the edge, only ``field`` is not 0.

    Args:
        keys: The maps, all of one shape. They come back as plain tensors.
        turn: Standard deviation of the angles, in radians.
        zoom: Standard deviation of the log of the zoom.
        shift: Standard deviation of the shift, as a share of the side.
        flips: The axes that may be mirrored.
    """

    def __init__(
        self,
        keys: KeysCollection,
        *,
        turn: float = 0.1,
        zoom: float = 0.08,
        shift: float = 0.03,
        flips: tuple[int, ...] = (0,),
    ) -> None:
        super().__init__(keys)
        self.turn, self.zoom, self.shift, self.flips = turn, zoom, shift, flips

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        maps = {key: channels(data[key])[None] for key in self.keys}
        shape = maps[self.keys[0]].shape
        ndim = len(shape) - 2
        angles = np.triu(self.R.normal(0, self.turn, (ndim, ndim)), 1)
        zooms = np.exp(self.R.normal(0, self.zoom) + self.R.normal(0, self.zoom / 3, ndim))
        for axis in self.flips:
            zooms[ndim - 1 - axis] *= self.R.choice([-1, 1])  # Torch counts from the last axis.
        matrix = np.c_[expm(angles - angles.T) * zooms, self.R.normal(0, 2 * self.shift, ndim)]
        grid = affine_grid(torch.from_numpy(matrix).float()[None], list(shape), align_corners=False)
        return {
            key: grid_sample(
                values, grid, "bilinear", "border" if key == "field" else "zeros", False
            )[0]
            for key, values in maps.items()
        }


class RandSliced(Randomizable, MapTransform):
    """Cut the same slice from each cube, along any axis, favouring a large ``mask``."""

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        axis = 1 + self.R.randint(3)
        areas = marginals(channels(data["mask"])[0])[axis - 1].double().numpy()
        index = self.R.choice(len(areas), p=areas**2 / (areas**2).sum())
        return {key: channels(data[key]).select(axis, index).clone() for key in self.keys}

"""Slices to train a 2D network on."""

from collections.abc import Hashable
from typing import Any

from monai.transforms import MapTransform, Randomizable

from mbfc.backend.arrays import to_float64, to_numpy
from mbfc.backend.metatensors import Data
from mbfc.numerics.separable import marginals
from mbfc.transforms.base import image_tensor, required_entry


class RandSliced(Randomizable, MapTransform):
    """Cut the same random slice from each volume, along any axis.

    A slice's chance goes with the square of its area in ``mask``, so few are nearly empty.

    Args:
        keys: The ``(C, I, J, K)`` volumes.

    Returns:
        Called on a dictionary, the same with ``(C, H, W)`` tensors under those keys.

    Example:
        >>> import torch
        >>> from mbfc.training import RandSliced
        >>> cube = torch.ones(1, 8, 8, 8)
        >>> RandSliced(["image", "mask"])({"image": cube, "mask": cube})["image"].shape
        torch.Size([1, 8, 8])
    """

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        axis = self.R.randint(3)
        mask = image_tensor(required_entry(data, "mask", self, "input"))[0]
        areas = to_numpy(to_float64(marginals(mask)[axis]))
        index = self.R.choice(len(areas), p=areas**2 / (areas**2).sum())
        result = dict(data)
        for key in self.key_iterator(data):
            result[key] = image_tensor(data[key]).select(1 + axis, index).clone()
        return result

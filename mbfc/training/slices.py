"""Slices to train a 2D network on."""

from collections.abc import Hashable
from typing import Any

from monai.transforms import MapTransform, Randomizable

from mbfc.backend.metatensors import Data
from mbfc.numerics.separable import marginals
from mbfc.transforms.base import image_tensor, required_entry


class RandSliced(Randomizable, MapTransform):
    """Cut the same slice from each cube, along any axis, favouring a large ``mask``."""

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        axis = 1 + self.R.randint(3)
        areas = (
            marginals(image_tensor(required_entry(data, "mask", self, "input"))[0])[axis - 1]
            .double()
            .numpy()
        )
        index = self.R.choice(len(areas), p=areas**2 / (areas**2).sum())
        keys = self.key_iterator(data)
        return {
            **data,
            **{key: image_tensor(data[key]).select(axis, index).clone() for key in keys},
        }

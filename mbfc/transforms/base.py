"""What the transforms share."""

import warnings
from collections.abc import Hashable, Iterable
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.transforms import MapTransform, Randomizable
from torch import Tensor

from mbfc.backend.metatensors import Data, affine_of, plain
from mbfc.errors import MbfcWarning, require
from mbfc.io.geometry import voxel_sizes
from mbfc.io.scan import COMPLEX

_MOST_CHANNELS = 8  # With three axes and nothing else to go on, more are a volume's slices.


def channels(image: Any, allow_complex: bool = False) -> Tensor:
    """Return a channel-first 2D or 3D image as a plain float tensor."""
    require(
        image.ndim in (3, 4) and not _lacks_channels(image),
        f"expected a channel-first 2D or 3D image, not shape {tuple(image.shape)}. "
        "Put EnsureChannelFirst before this transform, or give a 2D image of many channels a "
        "last axis of length 1.",
    )
    affine_of(image)  # Refuses pending lazy operations.
    values = plain(image)
    require(allow_complex or not values.is_complex(), COMPLEX)
    return values.to(torch.complex64 if values.is_complex() else torch.float32)


def _lacks_channels(image: Any) -> bool:
    """Say whether the first axis is one of space, as ``LoadImage`` leaves it."""
    shape, meta = tuple(image.shape), getattr(image, "meta", {})
    loaded = tuple(int(n) for n in np.ravel(meta.get("spatial_shape", ())))
    if loaded and shape[1:] != loaded and shape[: len(loaded)] == loaded:
        return shape[0] > 1
    return len(shape) == 3 and shape[0] > _MOST_CHANNELS and len(loaded) != 2


def spacing_of(image: Any) -> tuple[float, ...]:
    """Return the voxel size along each spatial axis."""
    return voxel_sizes(affine_of(image))[: image.ndim - 1]


def like(values: Tensor, image: Any, index_map: np.ndarray | None = None) -> Any:
    """Return values in the kind of ``image``. ``index_map`` takes their indices to its indices."""
    if isinstance(image, np.ndarray):
        return values.numpy()
    if not isinstance(image, MetaTensor):
        return values
    result = MetaTensor(values, meta=dict(image.meta))
    result.applied_operations = deepcopy(image.applied_operations)
    if index_map is not None:
        result.affine = torch.from_numpy(affine_of(image) @ index_map)
    return result


def entry(data: Data, key: Hashable, owner: object, option: str) -> Any:
    """Return ``data[key]``. MONAI's ``allow_missing_keys`` covers only the main keys."""
    require(
        key in data, f"{type(owner).__name__} finds no {key!r} in the data. Check its {option}."
    )
    return data[key]


def warn(data: Data, image: Any, messages: Iterable[str]) -> None:
    """Issue doubts about an image, or add them to the list that ``data`` has under ``warnings``."""
    name = getattr(image, "meta", {}).get("filename_or_obj", "the image")
    for message in messages:
        if isinstance(data.get("warnings"), list):
            data["warnings"].append(message)
        else:
            warnings.warn(f"{name}: {message}", MbfcWarning, stacklevel=3)


class EachKey(MapTransform):
    """Apply an array transform to each key."""

    def __init__(self, keys: KeysCollection, transform: Any, allow_missing_keys: bool) -> None:
        super().__init__(keys, allow_missing_keys)
        self.transform = transform

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(out):
            out[key] = self.transform(out[key])
        return out


class RandomEachKey(Randomizable, EachKey):
    """The same for a random transform, which ``Compose`` can seed only through this one."""

    def set_random_state(
        self, seed: int | None = None, state: np.random.RandomState | None = None
    ) -> "RandomEachKey":
        super().set_random_state(seed, state)
        self.transform.set_random_state(seed, state)
        return self

    __call__ = EachKey.__call__

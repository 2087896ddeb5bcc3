"""What the transforms share: taking an image in, handing a result back, and dictionary forms."""

import warnings
from collections.abc import Hashable, Iterable, Sequence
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


def image_tensor(image: Any, *, allow_complex: bool = False) -> Tensor:
    """Check that an image is ``(C, I, J)`` or ``(C, I, J, K)``, and return it as a plain tensor.

    The image may be an array, a tensor or a MetaTensor. The result is float32 or complex64.
    """
    require(
        image.ndim in (3, 4) and not _lacks_channel_axis(image),
        f"expected a channel-first 2D or 3D image, not shape {tuple(image.shape)}. "
        "Put EnsureChannelFirst before this transform, or give a 2D image of many channels a "
        "last axis of length 1.",
    )
    affine_of(image)  # Refuses pending lazy operations.
    values = plain(image)
    require(allow_complex or not values.is_complex(), COMPLEX)
    return values.to(torch.complex64 if values.is_complex() else torch.float32)


def _lacks_channel_axis(image: Any) -> bool:
    """Say whether the first axis is one of space, as ``LoadImage`` leaves it."""
    shape = tuple(image.shape)
    shape_in_file = tuple(
        int(length) for length in np.ravel(metadata_of(image, "spatial_shape", ()))
    )
    if shape_in_file:
        starts_with_space = shape[: len(shape_in_file)] == shape_in_file
        if starts_with_space and shape[1:] != shape_in_file:
            return shape[0] > 1
    file_is_2d = len(shape_in_file) == 2
    return len(shape) == 3 and shape[0] > _MOST_CHANNELS and not file_is_2d


def metadata_of(image: Any, name: str, default: Any = None) -> Any:
    """Return one item of a MetaTensor's metadata. Other images have none."""
    return getattr(image, "meta", {}).get(name, default)


def spacing_of(image: Any) -> tuple[float, ...]:
    """Return the voxel size along each spatial axis of a channel-first image, in mm."""
    return voxel_sizes(affine_of(image))[: image.ndim - 1]


def volume_shape(image: Any) -> tuple[int, ...]:
    """Return a channel-first image's spatial shape, with a third axis of length 1 if it is 2D."""
    shape = tuple(image.shape[1:])
    return (*shape, 1) if len(shape) == 2 else shape


def wrap_like(values: Tensor, image: Any, index_map: np.ndarray | None = None) -> Any:
    """Return values as what ``image`` is: an array, a tensor, or a MetaTensor with its metadata.

    If the values lie on another grid, ``index_map`` is the 4 x 4 matrix that takes their indices
    to those of ``image``.
    """
    if isinstance(image, np.ndarray):
        return values.numpy()
    if not isinstance(image, MetaTensor):
        return values
    result = MetaTensor(values, meta=dict(image.meta))
    result.applied_operations = deepcopy(image.applied_operations)
    if index_map is not None:
        result.affine = torch.from_numpy(affine_of(image) @ index_map)
    return result


def required_entry(data: Data, key: Hashable, transform: object, option: str) -> Any:
    """Return ``data[key]``, or name the transform and the option that asked for it in an error.

    MONAI's ``allow_missing_keys`` covers only a transform's main keys.
    """
    require(
        key in data, f"{type(transform).__name__} finds no {key!r} in the data. Check its {option}."
    )
    return data[key]


def optional_entry(data: Data, key: Hashable | None, transform: object, option: str) -> Any:
    """Return ``None`` if the option names no key, and else :func:`required_entry`."""
    return None if key is None else required_entry(data, key, transform, option)


def require_one_key(keys: Sequence[Hashable], what: str) -> None:
    """Refuse several keys in a transform that has only one place for its result."""
    require(len(keys) == 1, f"give one {what}, not the keys {keys}.")


def report_warnings(data: Data, image: Any, messages: Iterable[str]) -> None:
    """Issue warnings about an image. If ``data["warnings"]`` is a list, add them to it instead."""
    if isinstance(data.get("warnings"), list):
        data["warnings"].extend(messages)
        return
    name = metadata_of(image, "filename_or_obj", "the image")
    for message in messages:
        warnings.warn(f"{name}: {message}", MbfcWarning, stacklevel=3)


class DictionaryForm(MapTransform):
    """Holds an array transform, and by default applies it to each key."""

    def __init__(self, keys: KeysCollection, transform: Any, allow_missing_keys: bool) -> None:
        super().__init__(keys, allow_missing_keys)
        self.transform = transform

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(out):
            out[key] = self.transform(out[key])
        return out


class RandomDictionaryForm(Randomizable, DictionaryForm):
    """The same for a random transform, to which it passes on the seed from ``Compose``."""

    def set_random_state(
        self, seed: int | None = None, state: np.random.RandomState | None = None
    ) -> "RandomDictionaryForm":
        super().set_random_state(seed, state)
        self.transform.set_random_state(seed, state)
        return self

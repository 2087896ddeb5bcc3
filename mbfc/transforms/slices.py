"""Around a network that sees slices: cutting a cube, and tying the slices' fields into one."""

from collections.abc import Hashable
from typing import Any

import torch
from einops import rearrange
from monai.config import KeysCollection
from monai.transforms import MapTransform

from mbfc.backend.metatensors import Data
from mbfc.errors import require
from mbfc.numerics.slices import slices_of, tie_slices
from mbfc.transforms.base import channels, entry, like


class CutSlicesd(MapTransform):
    """Replace a cube by its slices along all three axes, as one ``(1, N, H, W)`` stack.

    A cube that repeats a 2D image gives one slice. ``SliceInferer`` runs a network on the stack.

    Args:
        keys: One cube.
        stride: Take every n-th slice. A smooth field needs no more than every third.
        cube_key: Where to keep the cube.
    """

    def __init__(
        self,
        keys: KeysCollection,
        *,
        stride: int = 3,
        cube_key: Hashable = "cube",
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        require(len(self.keys) == 1, f"give one cube, not the keys {self.keys}.")
        require(stride >= 1, f"stride must be 1 or more, not {stride}.")
        self.stride, self.cube_key = stride, cube_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(out):
            cube = channels(data[key])
            require(
                cube.shape == (1, *[cube.shape[1]] * 3),
                f"shape {tuple(cube.shape)} is no cube. Put ResampleToCubed before this transform.",
            )
            out[self.cube_key] = data[key]
            out[key] = torch.cat(list(slices_of(cube[0], self.stride).values()))[None]
        return out


class TieSlicesd(MapTransform):
    """Turn the log fields of :class:`CutSlicesd`'s stack into one on the cube.

    Where slices cross they must agree, which fixes each slice's free factor.

    Args:
        keys: Stacks of log fields.
        stride: The one with which they were cut.
        spans: Spans per axis of the spline that is fitted to the tied slices. 0 fits none, and
            needs a stride of 1.
        cube_key: The cube.
        mask_key: The object in it.
    """

    def __init__(
        self,
        keys: KeysCollection,
        *,
        stride: int = 3,
        spans: int = 7,
        cube_key: Hashable = "cube",
        mask_key: Hashable = "foreground",
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        require(spans > 0 or stride == 1, "with no spline, every slice is needed. Set stride to 1.")
        self.stride, self.spans, self.cube_key, self.mask_key = stride, spans, cube_key, mask_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(out):
            cube, stack = entry(data, self.cube_key, self, "cube_key"), channels(data[key])
            cut = slices_of(channels(cube)[0], self.stride)
            require(
                sum(map(len, cut.values())) == stack.shape[1],
                f"{stack.shape[1]} slices do not fit this cube. Use the stride that cut them.",
            )
            parts = rearrange(stack, "1 (way n) h w -> way n h w", way=len(cut))
            inside = channels(entry(data, self.mask_key, self, "mask_key"))[0].to(stack)
            found = dict(zip(cut, parts, strict=True))
            out[key] = like(tie_slices(found, inside, self.stride, self.spans)[None], cube)
        return out


CutSlicesD = CutSlicesDict = CutSlicesd
TieSlicesD = TieSlicesDict = TieSlicesd

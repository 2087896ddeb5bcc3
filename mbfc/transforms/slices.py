"""Around a network that sees slices: cutting a cube, and tying the slices' fields into one."""

from collections.abc import Hashable
from typing import Any

import torch
from einops import rearrange
from monai.config import KeysCollection
from monai.transforms import MapTransform

from mbfc.backend.metatensors import Data
from mbfc.errors import require
from mbfc.numerics.slices import blank_where_missed, slices_of, tie_slices
from mbfc.transforms.base import image_tensor, require_one_key, required_entry, wrap_like


class CutSlicesd(MapTransform):
    """Replace a cube by one stack of its slices along all three axes.

    MONAI's ``SliceInferer`` then runs a 2D network on the stack, and :class:`TieSlicesd` joins the
    results. A cube that merely repeats a 2D image gives one slice.

    Args:
        keys: One cube, ``(1, N, N, N)``.
        stride: Take every n-th slice. A smooth field needs no more than every third.
        cube_key: Where to keep the cube.
        mask_key: The object's mask on the cube, if the slices that miss it are to be set to 0.
            :class:`mbfc.inferers.SparseSliceInferer` then spends no time on them. They have no
            weight in :class:`TieSlicesd`, provided that it has the same mask and fits a spline.
        allow_missing_keys: Skip a key that the data lacks, instead of raising an error.

    Returns:
        A copy of the dictionary, with a ``(1, slices, N, N)`` tensor under the key.

    Example:
        >>> import torch
        >>> from mbfc.transforms import CutSlicesd
        >>> out = CutSlicesd("image", stride=2)({"image": torch.rand(1, 16, 16, 16)})
        >>> out["image"].shape, out["cube"].shape
        (torch.Size([1, 24, 16, 16]), torch.Size([1, 16, 16, 16]))
    """

    mask_key: Hashable | None = None  # For transforms that were pickled before there was one.

    def __init__(
        self,
        keys: KeysCollection,
        *,
        stride: int = 3,
        cube_key: Hashable = "cube",
        mask_key: Hashable | None = None,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        require_one_key(self.keys, "cube")
        require(stride >= 1, f"stride must be 1 or more, not {stride}.")
        self.stride = stride
        self.cube_key = cube_key
        self.mask_key = mask_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(data):
            cube = image_tensor(data[key])
            side = cube.shape[1]
            require(
                cube.shape == (1, side, side, side),
                f"shape {tuple(cube.shape)} is no cube. Put ResampleToCubed before this transform.",
            )
            stacks = slices_of(cube[0], self.stride)
            if self.mask_key is not None:
                mask = image_tensor(required_entry(data, self.mask_key, self, "mask_key"))
                require(
                    mask.shape == cube.shape,
                    f"the mask has shape {tuple(mask.shape)}, and the cube {tuple(cube.shape)}. "
                    "Give ResampleToCubed the mask too.",
                )
                stacks = blank_where_missed(stacks, mask[0].to(cube), self.stride)
            out[self.cube_key] = data[key]
            out[key] = torch.cat(list(stacks.values()))[None]
        return out


class TieSlicesd(MapTransform):
    """Join the log fields of the slices from :class:`CutSlicesd` into one on the cube.

    A network finds each slice's field only up to a factor. Slices along different axes must agree
    where they cross, and that fixes the factors.

    Args:
        keys: Stacks of log fields, each ``(1, slices, N, N)``.
        stride: The stride with which the slices were cut.
        spans: Spans per axis of the spline that is fitted to the tied slices. 0 fits none, and
            needs a stride of 1.
        cube_key: The cube that was cut.
        mask_key: The object's mask on that cube.
        allow_missing_keys: Skip a key that the data lacks, instead of raising an error.

    Returns:
        A copy of the dictionary, with a ``(1, N, N, N)`` log field in place of each stack.

    Example:
        Each slice of a known log field is shifted at random, and the field still comes back:

        >>> import torch
        >>> from mbfc.transforms import CutSlicesd, TieSlicesd
        >>> x, y, z = torch.meshgrid([torch.linspace(0, 0.2, 12)] * 3, indexing="ij")
        >>> log_field = (x + y - z)[None]
        >>> data = CutSlicesd("pred", stride=1)({"pred": log_field})
        >>> data["pred"] = data["pred"] + torch.randn(1, 36, 1, 1)
        >>> data["foreground"] = torch.ones(1, 12, 12, 12)
        >>> tied = TieSlicesd("pred", stride=1, spans=0)(data)["pred"]
        >>> bool((tied - log_field).std() < 1e-3)
        True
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
        self.stride = stride
        self.spans = spans
        self.cube_key = cube_key
        self.mask_key = mask_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(out):
            cube = required_entry(data, self.cube_key, self, "cube_key")
            log_fields = image_tensor(data[key])
            # Cutting the cube again tells which axes the slices came from.
            image_stacks = slices_of(image_tensor(cube)[0], self.stride)
            require(
                sum(len(stack) for stack in image_stacks.values()) == log_fields.shape[1],
                f"{log_fields.shape[1]} slices do not fit this cube. Use the stride that cut them.",
            )
            axes = list(image_stacks)
            by_axis = rearrange(log_fields, "1 (axes n) h w -> axes n h w", axes=len(axes))
            mask = image_tensor(required_entry(data, self.mask_key, self, "mask_key"))[0]
            stacks = dict(zip(axes, by_axis, strict=True))
            tied = tie_slices(stacks, mask.to(log_fields), stride=self.stride, spans=self.spans)
            out[key] = wrap_like(tied[None], cube)
        return out


CutSlicesD = CutSlicesDict = CutSlicesd
TieSlicesD = TieSlicesDict = TieSlicesd

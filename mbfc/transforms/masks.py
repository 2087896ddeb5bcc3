"""Where a field is fitted: in the user's mask, or in the object."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection
from monai.transforms import MapTransform
from monai.utils import ensure_tuple

from mbfc.backend.metatensors import Data
from mbfc.errors import naming
from mbfc.io.adapters import open_source
from mbfc.io.masks import fit_weights
from mbfc.io.read_write import read_scan
from mbfc.numerics.masks import automatic_foreground
from mbfc.numerics.smoothing import gaussian_smooth, weighted_smooth
from mbfc.transforms.base import (
    image_tensor,
    require_one_key,
    required_entry,
    spacing_of,
    wrap_like,
)

_REACH = 1 / 32  # The s.d. of the blur that carries a field beyond a mask, as a share of a side.
_BLEND_VOXELS = 1.0  # The s.d. over which that blur takes over, at the mask's edge.


class LoadMaskd(MapTransform):
    """Read a mask onto a scan's grid, as ``mbfc correct --mask`` does.

    The file may store its axes in another order than the scan, but must have the same voxels.

    Args:
        keys: Each holds a path, or a list of paths whose masks are joined.
        scan_key: The scan, ``(C, I, J)`` or ``(C, I, J, K)``.
        allow_missing_keys: Skip a key that the data lacks, instead of raising an error.

    Returns:
        A copy of the dictionary, with a float mask of one channel in place of each path.

    Example:
        >>> import nibabel as nib
        >>> import numpy as np
        >>> from mbfc.transforms import LoadMaskd, LoadScand
        >>> nib.save(nib.Nifti1Image(np.ones((8, 6, 4), "float32"), np.eye(4)), "t1.nii")
        >>> nib.save(nib.Nifti1Image(np.ones((8, 6, 4), "uint8"), np.eye(4)), "brain.nii")
        >>> data = LoadScand("scan")({"scan": "t1.nii", "mask": "brain.nii"})
        >>> LoadMaskd("mask")(data)["mask"].shape
        torch.Size([1, 8, 6, 4])
    """

    def __init__(
        self, keys: KeysCollection, *, scan_key: Hashable = "scan", allow_missing_keys: bool = False
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        self.scan_key = scan_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(out):
            image = required_entry(data, self.scan_key, self, "scan_key")
            scan = open_source(image, channel_first=True).scan
            with naming(scan.name):
                paths = ensure_tuple(data[key])
                masks: list[Any] = [fit_weights(scan, read_scan(path), None) for path in paths]
            union = torch.from_numpy(np.max(masks, axis=0)).float()
            out[key] = wrap_like(union.reshape(1, *image.shape[1:]), image)
        return out


class AutomaticMaskd(MapTransform):
    """Find the object in an image, as ``mbfc correct`` does when it is given no mask.

    The threshold follows the object's local brightness. So unlike :class:`OtsuMaskd`, this keeps
    the side that is far from the coil.

    Args:
        keys: One image, ``(C, I, J)`` or ``(C, I, J, K)``. Its first channel is used.
        mask_key: Where to store the mask.
        allow_missing_keys: Skip a key that the data lacks, instead of raising an error.

    Returns:
        A copy of the dictionary, with a one-channel float mask of 0 and 1 added.

    Example:
        >>> import torch
        >>> from mbfc.transforms import AutomaticMaskd
        >>> image = torch.zeros(1, 40, 40)
        >>> image[:, 10:30, 10:30] = torch.linspace(20, 100, 20)  # A square with a dark side.
        >>> int(AutomaticMaskd("image")({"image": image})["mask"].sum())
        400
    """

    def __init__(
        self, keys: KeysCollection, *, mask_key: Hashable = "mask", allow_missing_keys: bool = False
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        require_one_key(self.keys, "image")
        self.mask_key = mask_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(data):
            image = data[key]
            values, spacing = image_tensor(image)[0], spacing_of(image)
            if values.ndim == 2:
                values, spacing = values[..., None], (*spacing, 1.0)
            mask = automatic_foreground(values, spacing).float()
            out[self.mask_key] = wrap_like(mask.reshape(1, *image.shape[1:]), image)
        return out


class ContinueBeyondMaskd(MapTransform):
    """Keep a log field inside the user's mask, and continue it smoothly outside.

    A network sees the whole image. This step is what lets a mask decide which part of its
    prediction counts.

    Args:
        keys: The log fields, each ``(1, I, J)`` or ``(1, I, J, K)``.
        mask_key: A mask or weights on the same grid. If the data has none, nothing is done.
        allow_missing_keys: Skip a key that the data lacks, instead of raising an error.

    Returns:
        A copy of the dictionary, with each log field replaced outside the mask.

    Example:
        >>> import torch
        >>> from mbfc.transforms import ContinueBeyondMaskd
        >>> mask = torch.zeros(1, 32, 32)
        >>> mask[:, 8:24, 8:24] = 1
        >>> log_field = torch.where(mask > 0, 0.1, 5.0)  # Nonsense outside the mask.
        >>> out = ContinueBeyondMaskd("pred")({"pred": log_field, "image_mask": mask})
        >>> print(f"{out['pred'][0, 0, 0]:.2f}")
        0.10
    """

    def __init__(
        self,
        keys: KeysCollection,
        *,
        mask_key: Hashable = "image_mask",
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        self.mask_key = mask_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        if self.mask_key not in data:
            return out
        for key in self.key_iterator(out):
            log_field = image_tensor(data[key])[0]
            weights = image_tensor(data[self.mask_key])[0].to(log_field)
            weights = weights / weights.max().clamp(min=1e-12)
            sigma = [length * _REACH for length in weights.shape]
            continued = weighted_smooth(log_field, weights, sigma)
            share_kept = gaussian_smooth(weights, [_BLEND_VOXELS] * weights.ndim)
            out[key] = wrap_like(continued.lerp(log_field, share_kept)[None], data[key])
        return out


LoadMaskD = LoadMaskDict = LoadMaskd
AutomaticMaskD = AutomaticMaskDict = AutomaticMaskd
ContinueBeyondMaskD = ContinueBeyondMaskDict = ContinueBeyondMaskd

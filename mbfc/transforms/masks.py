"""Where a field is fitted: in the user's mask, or in the object."""

from collections.abc import Hashable
from functools import reduce
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection
from monai.transforms import MapTransform
from monai.utils import ensure_tuple

from mbfc.backend.metatensors import Data
from mbfc.errors import naming, require
from mbfc.io.adapters import open_source
from mbfc.io.masks import fit_weights
from mbfc.io.read_write import read_scan
from mbfc.numerics.masks import automatic_foreground
from mbfc.numerics.smoothing import gaussian_smooth, weighted_smooth
from mbfc.transforms.base import channels, entry, like, spacing_of

_REACH = 1 / 32  # Of a side: the blur that carries a field beyond a mask.
_BLEND = 1.0  # Voxels over which it takes over at the mask's edge.


class LoadMaskd(MapTransform):
    """Read a mask onto a scan's grid, as ``mbfc correct --mask`` does.

    Args:
        keys: A path, or a list of paths whose masks are joined.
        scan_key: The scan.
    """

    def __init__(
        self, keys: KeysCollection, *, scan_key: Hashable = "scan", allow_missing_keys: bool = False
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        self.scan_key = scan_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(out):
            image = entry(data, self.scan_key, self, "scan_key")
            scan = open_source(image, channel_first=True).scan
            with naming(scan.name):
                masks: Any = [
                    fit_weights(scan, read_scan(p), None) for p in ensure_tuple(data[key])
                ]
            joined = torch.from_numpy(reduce(np.maximum, masks)).float()
            out[key] = like(joined.reshape(1, *image.shape[1:]), image)
        return out


class AutomaticMaskd(MapTransform):
    """Mark the object in a volume with 1. Unlike Otsu's mask, this keeps its dark side.

    Args:
        keys: One volume.
        mask_key: Where to store the mask.
    """

    def __init__(
        self, keys: KeysCollection, *, mask_key: Hashable = "mask", allow_missing_keys: bool = False
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        require(len(self.keys) == 1, f"give one image, not the keys {self.keys}.")
        self.mask_key = mask_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(out):
            values, spacing = channels(data[key])[0], (*spacing_of(data[key]), 1.0)[:3]
            found = automatic_foreground(torch.atleast_3d(values), spacing)
            out[self.mask_key] = like(found.reshape(1, *values.shape).float(), data[key])
        return out


class ContinueBeyondMaskd(MapTransform):
    """Keep a log field inside the user's mask, and continue it smoothly outside.

    Args:
        keys: Log fields.
        mask_key: The mask or weights, on the same grid. Without one, nothing is done.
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
        for key in self.key_iterator(out) if self.mask_key in data else ():
            log_field = channels(data[key])[0]
            trust = channels(data[self.mask_key])[0].to(log_field)
            trust = trust / trust.max().clamp(min=1e-12)
            continued = weighted_smooth(log_field, trust, [n * _REACH for n in trust.shape])
            inside = gaussian_smooth(trust, [_BLEND] * trust.ndim)
            out[key] = like(continued.lerp(log_field, inside)[None], data[key])
        return out


LoadMaskD = LoadMaskDict = LoadMaskd
AutomaticMaskD = AutomaticMaskDict = AutomaticMaskd
ContinueBeyondMaskD = ContinueBeyondMaskDict = ContinueBeyondMaskd

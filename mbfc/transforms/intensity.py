"""Masks, scaling and filter maps for the networks' input."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from einops import rearrange
from monai.config import KeysCollection
from monai.transforms import Transform

from mbfc.backend.metatensors import Data
from mbfc.errors import require
from mbfc.numerics.log_gabor import WAVELENGTHS, with_log_gabor
from mbfc.numerics.masks import otsu_mask
from mbfc.numerics.scaling import divide_by_mean, divide_by_percentile
from mbfc.transforms.base import EachKey, channels, like, spacing_of


class OtsuMask(Transform):
    """Mark with 1, per channel, what is brighter than the darkest of Otsu's ``classes``."""

    def __init__(self, classes: int = 2) -> None:
        require(classes >= 2, f"classes must be 2 or more, not {classes}.")
        self.classes = classes

    def __call__(self, image: Any) -> Any:
        masks = [
            otsu_mask(channel.nan_to_num(0, 0, 0), self.classes) for channel in channels(image)
        ]
        return like(torch.stack(masks).float(), image)


class OtsuMaskd(EachKey):
    """Dictionary form of :class:`OtsuMask`. The mask is stored under ``mask_key``."""

    def __init__(
        self,
        keys: KeysCollection,
        *,
        classes: int = 2,
        mask_key: Hashable = "mask",
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, OtsuMask(classes), allow_missing_keys)
        require(len(self.keys) == 1, f"give one image, not the keys {self.keys}.")
        self.mask_key = mask_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(out):
            out[self.mask_key] = self.transform(data[key])
        return out


class DivideByMean(Transform):
    """Scale to a mean of 1, as UBC does."""

    def __call__(self, image: Any) -> Any:
        return like(divide_by_mean(channels(image)), image)


class DivideByMeand(EachKey):
    """Dictionary form of :class:`DivideByMean`."""

    def __init__(self, keys: KeysCollection, *, allow_missing_keys: bool = False) -> None:
        super().__init__(keys, DivideByMean(), allow_missing_keys)


class DivideByPercentile(Transform):
    """Scale so that a percentile of the positive voxels becomes 1.

    Args:
        percentile: From 0 to 100.
        clip: Then clip to [0, 1], as DeepN4 does.
        slice_wise: Scale each slice along the first spatial axis by itself.
    """

    def __init__(
        self, percentile: float = 99.9, *, clip: bool = False, slice_wise: bool = False
    ) -> None:
        require(0 <= percentile <= 100, f"percentile must be 0 to 100, not {percentile}.")
        self.percentile, self.clip, self.slice_wise = percentile, clip, slice_wise

    def __call__(self, image: Any) -> Any:
        values = channels(image)
        parts = values.split(1, 1) if self.slice_wise else [values]
        scaled = [divide_by_percentile(part, self.percentile, self.clip) for part in parts]
        return like(torch.cat(scaled, 1), image)


class DivideByPercentiled(EachKey):
    """Dictionary form of :class:`DivideByPercentile`."""

    def __init__(
        self,
        keys: KeysCollection,
        percentile: float = 99.9,
        *,
        clip: bool = False,
        slice_wise: bool = False,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(
            keys,
            DivideByPercentile(percentile, clip=clip, slice_wise=slice_wise),
            allow_missing_keys,
        )


class AddLogGabor(Transform):
    """Append to a 2D or 3D image one two-octave log-Gabor map per wavelength, as BiasNet does.

    Args:
        wavelengths: In voxels of the finest axis. With none, the image is returned as it is.
        slice_wise: Filter each slice along a volume's first spatial axis in 2D.
    """

    def __init__(
        self, wavelengths: Sequence[float] = WAVELENGTHS, *, slice_wise: bool = False
    ) -> None:
        require(all(w >= 2 for w in wavelengths), f"wavelengths must be 2 or more: {wavelengths}.")
        self.wavelengths, self.slice_wise = tuple(wavelengths), slice_wise

    def __call__(self, image: Any) -> Any:
        values, spacing = channels(image), spacing_of(image)
        if not (self.slice_wise and values.ndim == 4):
            return like(with_log_gabor(values, self.wavelengths, spacing), image)
        slices = rearrange(values, "c n h w -> (c n) h w")
        maps = with_log_gabor(slices, self.wavelengths, spacing[1:])
        return like(rearrange(maps, "(c n) h w -> c n h w", n=values.shape[1]), image)


class AddLogGabord(EachKey):
    """Dictionary form of :class:`AddLogGabor`."""

    def __init__(
        self,
        keys: KeysCollection,
        wavelengths: Sequence[float] = WAVELENGTHS,
        *,
        slice_wise: bool = False,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, AddLogGabor(wavelengths, slice_wise=slice_wise), allow_missing_keys)


OtsuMaskD = OtsuMaskDict = OtsuMaskd
DivideByMeanD = DivideByMeanDict = DivideByMeand
DivideByPercentileD = DivideByPercentileDict = DivideByPercentiled
AddLogGaborD = AddLogGaborDict = AddLogGabord

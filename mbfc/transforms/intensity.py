"""Masks, scaling and filter maps for the networks' input."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from monai.config import KeysCollection
from monai.transforms import Transform

from mbfc.errors import require
from mbfc.fields.log_gabor import WAVELENGTHS, with_log_gabor
from mbfc.fields.masks import otsu_mask
from mbfc.fields.scaling import divide_by_mean, divide_by_percentile
from mbfc.transforms.base import Data, EachKey, channels, like, spacing_of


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

    inner = OtsuMask

    def __init__(
        self, keys: KeysCollection, *, mask_key: Hashable = "mask", **arguments: Any
    ) -> None:
        super().__init__(keys, **arguments)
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

    inner = DivideByMean


class DivideByPercentile(Transform):
    """Scale so that a percentile of the positive voxels becomes 1. DeepN4 then clips to [0, 1]."""

    def __init__(self, percentile: float = 99.9, *, clip: bool = False) -> None:
        require(0 <= percentile <= 100, f"percentile must be 0 to 100, not {percentile}.")
        self.percentile, self.clip = percentile, clip

    def __call__(self, image: Any) -> Any:
        return like(divide_by_percentile(channels(image), self.percentile, self.clip), image)


class DivideByPercentiled(EachKey):
    """Dictionary form of :class:`DivideByPercentile`."""

    inner = DivideByPercentile


class AddLogGabor(Transform):
    """Append to a 2D or 3D image one two-octave log-Gabor map per wavelength, as BiasNet does.

    Args:
        wavelengths: In voxels of the finest axis. With none, the image is returned as it is.
    """

    def __init__(self, wavelengths: Sequence[float] = WAVELENGTHS) -> None:
        require(all(w >= 2 for w in wavelengths), f"wavelengths must be 2 or more: {wavelengths}.")
        self.wavelengths = tuple(wavelengths)

    def __call__(self, image: Any) -> Any:
        return like(with_log_gabor(channels(image), self.wavelengths, spacing_of(image)), image)


class AddLogGabord(EachKey):
    """Dictionary form of :class:`AddLogGabor`."""

    inner = AddLogGabor


OtsuMaskD = OtsuMaskDict = OtsuMaskd
DivideByMeanD = DivideByMeanDict = DivideByMeand
DivideByPercentileD = DivideByPercentileDict = DivideByPercentiled
AddLogGaborD = AddLogGaborDict = AddLogGabord

"""Preparing a network's input: Otsu's mask, scaling, and filter maps."""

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
from mbfc.transforms.base import (
    DictionaryForm,
    image_tensor,
    require_one_key,
    spacing_of,
    wrap_like,
)


class OtsuMask(Transform):
    """Find the foreground of each channel of a ``(C, I, J)`` or ``(C, I, J, K)`` image.

    Otsu's method splits the histogram into classes, and the darkest class is the background.

    Args:
        classes: How many classes. More classes lower the threshold, and keep darker tissue.

    Returns:
        A float mask of 0 and 1, with the input's shape and kind.

    Example:
        >>> import torch
        >>> from mbfc.transforms import OtsuMask
        >>> image = torch.tensor([[[0.0, 1.0, 30.0, 31.0, 100.0, 101.0]]])
        >>> OtsuMask()(image)
        tensor([[[0., 0., 0., 0., 1., 1.]]])
        >>> OtsuMask(classes=3)(image)
        tensor([[[0., 0., 1., 1., 1., 1.]]])
    """

    def __init__(self, classes: int = 2) -> None:
        require(classes >= 2, f"classes must be 2 or more, not {classes}.")
        self.classes = classes

    def __call__(self, image: Any) -> Any:
        finite = image_tensor(image).nan_to_num(nan=0, posinf=0, neginf=0)
        masks = [otsu_mask(channel, self.classes) for channel in finite]
        return wrap_like(torch.stack(masks).float(), image)


class OtsuMaskd(DictionaryForm):
    """Dictionary form of :class:`OtsuMask`.

    Args:
        keys: One image.
        classes: How many classes Otsu's method finds.
        mask_key: Where to store the mask.
        allow_missing_keys: Skip a key that the data lacks, instead of raising an error.

    Returns:
        A copy of the dictionary, with the mask added.

    Example:
        >>> import torch
        >>> from mbfc.transforms import OtsuMaskd
        >>> OtsuMaskd("image")({"image": torch.tensor([[[0.0, 0.0, 90.0, 100.0]]])})["mask"]
        tensor([[[0., 0., 1., 1.]]])
    """

    def __init__(
        self,
        keys: KeysCollection,
        *,
        classes: int = 2,
        mask_key: Hashable = "mask",
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, OtsuMask(classes), allow_missing_keys)
        require_one_key(self.keys, "image")
        self.mask_key = mask_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(data):
            out[self.mask_key] = self.transform(data[key])
        return out


class DivideByMean(Transform):
    """Scale a ``(C, I, J)`` or ``(C, I, J, K)`` image to a mean of 1, as UBC does.

    Unlike ``NormalizeIntensity`` this subtracts nothing, so the field remains a factor.

    Returns:
        The scaled image, with the input's shape and kind.

    Example:
        >>> import torch
        >>> from mbfc.transforms import DivideByMean
        >>> DivideByMean()(torch.tensor([[[100.0, 300.0]]]))
        tensor([[[0.5000, 1.5000]]])
    """

    def __call__(self, image: Any) -> Any:
        return wrap_like(divide_by_mean(image_tensor(image)), image)


class DivideByMeand(DictionaryForm):
    """Dictionary form of :class:`DivideByMean`.

    Returns:
        A copy of the dictionary, with the image under each key divided by its own mean.

    Example:
        >>> import torch
        >>> from mbfc.transforms import DivideByMeand
        >>> DivideByMeand("image")({"image": torch.tensor([[[100.0, 300.0]]])})
        {'image': tensor([[[0.5000, 1.5000]]])}
    """

    def __init__(self, keys: KeysCollection, *, allow_missing_keys: bool = False) -> None:
        super().__init__(keys, DivideByMean(), allow_missing_keys)


class DivideByPercentile(Transform):
    """Scale a ``(C, I, J)`` or ``(C, I, J, K)`` image by a percentile of its positive voxels.

    Unlike ``ScaleIntensityRangePercentiles`` this subtracts nothing, so the field remains a factor.

    Args:
        percentile: The one that becomes 1, from 0 to 100.
        clip: Then clip to [0, 1], as DeepN4 does.
        slice_wise: Scale each slice along the first spatial axis by its own percentile.

    Returns:
        The scaled image, with the input's shape and kind.

    Example:
        >>> import torch
        >>> from mbfc.transforms import DivideByPercentile
        >>> DivideByPercentile(50, clip=True)(torch.tensor([[[0.0, 100.0, 200.0, 400.0]]]))
        tensor([[[0.0000, 0.5000, 1.0000, 1.0000]]])
    """

    def __init__(
        self, percentile: float = 99.9, *, clip: bool = False, slice_wise: bool = False
    ) -> None:
        require(0 <= percentile <= 100, f"percentile must be 0 to 100, not {percentile}.")
        self.percentile = percentile
        self.clip = clip
        self.slice_wise = slice_wise

    def __call__(self, image: Any) -> Any:
        values = image_tensor(image)
        parts = values.split(1, dim=1) if self.slice_wise else [values]
        scaled = [divide_by_percentile(part, self.percentile, clip=self.clip) for part in parts]
        return wrap_like(torch.cat(scaled, dim=1), image)


class DivideByPercentiled(DictionaryForm):
    """Dictionary form of :class:`DivideByPercentile`, which describes the arguments.

    Returns:
        A copy of the dictionary, with the image under each key divided by its own percentile.

    Example:
        >>> import torch
        >>> from mbfc.transforms import DivideByPercentiled
        >>> DivideByPercentiled("image", 100)({"image": torch.tensor([[[100.0, 400.0]]])})
        {'image': tensor([[[0.2500, 1.0000]]])}
    """

    def __init__(
        self,
        keys: KeysCollection,
        percentile: float = 99.9,
        *,
        clip: bool = False,
        slice_wise: bool = False,
        allow_missing_keys: bool = False,
    ) -> None:
        transform = DivideByPercentile(percentile, clip=clip, slice_wise=slice_wise)
        super().__init__(keys, transform, allow_missing_keys)


class AddLogGabor(Transform):
    """Append band-pass filtered copies to a ``(C, I, J)`` or ``(C, I, J, K)`` image.

    The filters are isotropic log-Gabor filters, two octaves wide. BiasNet takes their responses as
    further inputs (Xu et al., 2022, https://doi.org/10.1007/s11227-022-04575-4).

    Args:
        wavelengths: The middle of each band, in voxels of the finest axis. With none, the image is
            returned as it is.
        slice_wise: Filter in 2D each slice along a volume's first spatial axis.

    Returns:
        An image with ``C * (1 + len(wavelengths))`` channels. The input's come first.

    Example:
        >>> import torch
        >>> from mbfc.transforms import AddLogGabor
        >>> AddLogGabor()(torch.rand(1, 48, 40)).shape
        torch.Size([4, 48, 40])
    """

    def __init__(
        self, wavelengths: Sequence[float] = WAVELENGTHS, *, slice_wise: bool = False
    ) -> None:
        require(
            all(wavelength >= 2 for wavelength in wavelengths),
            f"wavelengths must be 2 or more: {wavelengths}.",
        )
        self.wavelengths = tuple(wavelengths)
        self.slice_wise = slice_wise

    def __call__(self, image: Any) -> Any:
        values, spacing = image_tensor(image), spacing_of(image)
        if self.slice_wise and values.ndim == 4:
            # The filters treat each channel by itself, so let each slice be a channel.
            slices = rearrange(values, "c n h w -> (c n) h w")
            filtered = with_log_gabor(slices, self.wavelengths, spacing[1:])
            maps = rearrange(filtered, "(c n) h w -> c n h w", n=values.shape[1])
        else:
            maps = with_log_gabor(values, self.wavelengths, spacing)
        return wrap_like(maps, image)


class AddLogGabord(DictionaryForm):
    """Dictionary form of :class:`AddLogGabor`, which describes the arguments.

    Returns:
        A copy of the dictionary, with the filters' channels appended to the image under each key.

    Example:
        >>> import torch
        >>> from mbfc.transforms import AddLogGabord
        >>> AddLogGabord("image", [8, 24])({"image": torch.rand(1, 48, 40)})["image"].shape
        torch.Size([3, 48, 40])
    """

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

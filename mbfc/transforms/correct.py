"""Bias-field correction as a transform."""

from collections.abc import Hashable
from pathlib import Path
from typing import Any

import torch
from monai.config import KeysCollection
from monai.transforms import Transform

from mbfc.api import correct, correct_together
from mbfc.backend.metatensors import Data, affine_of
from mbfc.errors import require
from mbfc.io.discovery.acquisitions import acquisitions
from mbfc.io.discovery.describe import describe
from mbfc.methods import DEFAULT, create_method
from mbfc.transforms.base import EachKey, channels, entry, like


class CorrectBiasField(Transform):
    """Remove the bias field from a channel-first 2D or 3D image.

    It is not invertible on purpose: ``Invertd`` would put the bias back.

    Args:
        method: A name from ``mbfc methods``, or a bundle's folder.
        channel_wise: Fit a field to each channel, as different contrasts need. By default the
            channels are a series, and share one.
        return_field: Return ``(corrected, field)``.
        device: The torch device to work on. By default the image's.
        **options: The method's options.
    """

    def __init__(
        self,
        method: str = DEFAULT,
        *,
        channel_wise: bool = False,
        return_field: bool = False,
        device: Any = None,
        **options: Any,
    ) -> None:
        create_method(method, options)
        self.method, self.options, self.device = method, options, device
        self.channel_wise, self.return_field = channel_wise, return_field

    def __call__(self, image: Any, mask: Any = None, weights: Any = None) -> Any:
        values = channels(image)
        results = [
            correct(
                like(part, image),
                self.method,
                mask=mask,
                weights=weights,
                channel_first=True,
                device=self.device,
                **self.options,
            )
            for part in (values.split(1) if self.channel_wise else [values])
        ]
        corrected, field = (
            like(torch.cat([channels(result[index]) for result in results]), image)
            for index in range(2)
        )
        return (corrected, field) if self.return_field else corrected

    def _together(self, images: list[Any], mask: Any, weights: Any) -> list[tuple[Any, Any]]:
        """Return each image, corrected, with the one field of all."""
        results = correct_together(
            [like(channels(image), image) for image in images],
            self.method,
            mask=mask,
            weights=weights,
            channel_first=True,
            device=self.device,
            **self.options,
        )
        return [
            (like(channels(result.corrected), image), like(channels(result.field), image))
            for image, result in zip(images, results, strict=True)
        ]


class CorrectBiasFieldd(EachKey):
    """Dictionary form of :class:`CorrectBiasField`.

    Each key gets its own field, except for echoes and other files of one acquisition.

    Args:
        keys: The images.
        method: A name from ``mbfc methods``, or a bundle's folder.
        mask_key: Where to fit.
        weights_key: Confidence per voxel.
        field_key: Where to store the field: one name for each key.
        share_field: Fit one field to all keys, which keeps their ratios.
        channel_wise: Fit a field to each channel.
        device: The torch device to work on.
        **options: The method's options.
    """

    def __init__(
        self,
        keys: KeysCollection,
        method: str = DEFAULT,
        *,
        mask_key: Hashable | None = None,
        weights_key: Hashable | None = None,
        field_key: KeysCollection | None = None,
        share_field: bool = False,
        channel_wise: bool = False,
        device: Any = None,
        allow_missing_keys: bool = False,
        **options: Any,
    ) -> None:
        transform = CorrectBiasField(
            method, channel_wise=channel_wise, return_field=True, device=device, **options
        )
        super().__init__(keys, transform, allow_missing_keys)
        self.mask_key, self.weights_key, self.share_field = mask_key, weights_key, share_field
        require(
            not (share_field and self.transform.channel_wise),
            "share_field and channel_wise exclude each other. Keep one.",
        )
        names = field_key if isinstance(field_key, list | tuple) else [field_key]
        self.field_keys = [None] * len(self.keys) if field_key is None else names
        require(
            len(self.field_keys) == len(self.keys),
            f"field_key needs one name for each of the keys {self.keys}, not {field_key!r}.",
        )

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        field_keys = dict(self.key_iterator(out, self.field_keys))
        for keys in self._groups(data, list(field_keys)):
            mask, weights = (
                None if name is None else entry(data, name, self, option)
                for name, option in ((self.mask_key, "mask_key"), (self.weights_key, "weights_key"))
            )
            if len(keys) == 1:
                results = [self.transform(data[keys[0]], mask, weights)]
            else:
                results = self.transform._together([data[key] for key in keys], mask, weights)
            for key, (corrected, field) in zip(keys, results, strict=True):
                out[key] = corrected
                if field_keys[key] is not None:
                    out[field_keys[key]] = field
        return out

    def _groups(self, data: Data, keys: list[Hashable]) -> list[list[Hashable]]:
        """Sort the keys by the field that they share."""
        if self.share_field or len(keys) < 2:
            return [keys] if keys else []
        names = {key: getattr(data[key], "meta", {}).get("filename_or_obj") for key in keys}
        found = {
            key: describe(Path(name))
            for key, name in names.items()
            if isinstance(name, str) and Path(name).name and not self.transform.channel_wise
        }
        numbers = {
            id(member): number
            for number, group in enumerate(acquisitions(list(found.values())))
            for member in group
        }
        groups: dict[Hashable, list[Hashable]] = {}
        for key in keys:  # Earlier steps may have cropped or resampled each in its own way.
            grid = (tuple(data[key].shape[1:]), (affine_of(data[key]).round(2) + 0).tobytes())
            shared = (numbers[id(found[key])], grid) if key in found else (key,)
            groups.setdefault(shared, []).append(key)
        return list(groups.values())


CorrectBiasFieldD = CorrectBiasFieldDict = CorrectBiasFieldd

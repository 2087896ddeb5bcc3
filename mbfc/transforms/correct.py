"""Bias-field correction as a transform."""

from collections.abc import Hashable
from typing import Any

import torch
from monai.config import KeysCollection
from monai.transforms import Transform

from mbfc.api import correct
from mbfc.errors import require
from mbfc.methods import DEFAULT, create_method
from mbfc.transforms.base import Data, EachKey, channels, entry, like


class CorrectBiasField(Transform):
    """Remove the bias field from a channel-first 2D or 3D image.

    It is not invertible on purpose: ``Invertd`` would put the bias back.

    Args:
        method: A name from ``mbfc methods``.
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


class CorrectBiasFieldd(EachKey):
    """Dictionary form of :class:`CorrectBiasField`. Each key gets its own field.

    Args:
        keys: The images.
        method: A name from ``mbfc methods``.
        mask_key: Where to fit.
        weights_key: Confidence per voxel.
        field_key: Where to store the field: one name for each key.
    """

    inner = CorrectBiasField

    def __init__(
        self,
        keys: KeysCollection,
        method: str = DEFAULT,
        *,
        mask_key: Hashable | None = None,
        weights_key: Hashable | None = None,
        field_key: KeysCollection | None = None,
        **arguments: Any,
    ) -> None:
        super().__init__(keys, method=method, return_field=True, **arguments)
        self.mask_key, self.weights_key = mask_key, weights_key
        names = field_key if isinstance(field_key, list | tuple) else [field_key]
        self.field_keys = [None] * len(self.keys) if field_key is None else names
        require(
            len(self.field_keys) == len(self.keys),
            f"field_key needs one name for each of the keys {self.keys}, not {field_key!r}.",
        )

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key, field_key in self.key_iterator(out, self.field_keys):
            mask, weights = (
                None if name is None else entry(data, name, self, option)
                for name, option in ((self.mask_key, "mask_key"), (self.weights_key, "weights_key"))
            )
            out[key], field = self.transform(out[key], mask, weights)
            if field_key is not None:
                out[field_key] = field
        return out


CorrectBiasFieldD = CorrectBiasFieldDict = CorrectBiasFieldd

"""Bias-field correction as a transform."""

from collections.abc import Hashable
from pathlib import Path
from typing import Any

import torch
from monai.config import KeysCollection
from monai.transforms import Transform
from torch import Tensor

from mbfc.api import correct, correct_together
from mbfc.backend.metatensors import Data, affine_of
from mbfc.errors import BlankError, require
from mbfc.io.discovery.acquisitions import acquisitions
from mbfc.io.discovery.describe import describe
from mbfc.methods import DEFAULT, create_method
from mbfc.transforms.base import (
    DictionaryForm,
    image_tensor,
    metadata_of,
    optional_entry,
    wrap_like,
)


class CorrectBiasField(Transform):
    """Remove the bias field from an image, as :func:`mbfc.correct` does.

    Call it with a ``(C, I, J)`` or ``(C, I, J, K)`` image of magnitudes, and perhaps a ``mask`` or
    ``weights`` of one channel. It is not invertible on purpose: ``Invertd`` would put the bias
    back.

    Args:
        method: A name from ``mbfc methods``, or a bundle's folder.
        channel_wise: Fit a field to each channel, as different contrasts need. By default the
            channels are a series, and share one field.
        return_field: Return the field too.
        on_blank: What to do if there is nothing to fit, as in an empty slice, a missing modality
            or an empty mask. ``raise`` is an error. ``keep`` returns the image, with a field of 1.
        device: The torch device to work on. By default the image's.
        **options: The method's options.

    Returns:
        The corrected image, with the input's shape, kind and metadata. With ``return_field``, the
        pair ``(corrected, field)``. The field has one channel, unless ``channel_wise`` is set.

    Example:
        >>> import torch
        >>> from mbfc.transforms import CorrectBiasField
        >>> image = torch.linspace(90, 110, 32).expand(1, 32, 32)  # An even slice, but shaded.
        >>> corrected, field = CorrectBiasField("n4", return_field=True)(image)
        >>> torch.allclose(corrected * field, image)
        True
        >>> bool(corrected.std() < image.std() / 2)
        True
    """

    def __init__(
        self,
        method: str = DEFAULT,
        *,
        channel_wise: bool = False,
        return_field: bool = False,
        on_blank: str = "raise",
        device: Any = None,
        **options: Any,
    ) -> None:
        create_method(method, options)  # A wrong option should fail here, not at the first image.
        require(on_blank in ("raise", "keep"), f"on_blank must be raise or keep, not {on_blank!r}.")
        self.on_blank = on_blank
        self.method = method
        self.options = options
        self.device = device
        self.channel_wise = channel_wise
        self.return_field = return_field

    def __call__(self, image: Any, mask: Any = None, weights: Any = None) -> Any:
        values = image_tensor(image)
        corrected_parts, fields = [], []
        for part in values.split(1) if self.channel_wise else [values]:
            [(corrected, field)] = self._correct([wrap_like(part, image)], mask, weights)
            corrected_parts.append(corrected)
            fields.append(field)
        corrected = wrap_like(torch.cat(corrected_parts), image)
        if self.return_field:
            return corrected, wrap_like(torch.cat(fields), image)
        return corrected

    def _correct(self, images: list[Any], mask: Any, weights: Any) -> list[tuple[Tensor, Tensor]]:
        """Fit one field to the images, and return ``(corrected, field)`` for each."""
        arguments = {"mask": mask, "weights": weights, "channel_first": True, "device": self.device}
        try:
            if len(images) == 1:
                results = [correct(images[0], self.method, **arguments, **self.options)]
            else:
                results = correct_together(images, self.method, **arguments, **self.options)
        except BlankError:
            if self.on_blank == "raise":
                raise
            return [(values, torch.ones_like(values[:1])) for values in map(image_tensor, images)]
        return [(image_tensor(corrected), image_tensor(field)) for corrected, field in results]


class CorrectBiasFieldd(DictionaryForm):
    """Dictionary form of :class:`CorrectBiasField`.

    Each key gets its own field. The exception is keys that were loaded from the files of one
    acquisition, such as echoes, and still lie on one grid: they share a field.

    Args:
        keys: The images, each ``(C, I, J)`` or ``(C, I, J, K)``.
        method: A name from ``mbfc methods``, or a bundle's folder.
        mask_key: A mask of the voxels to fit.
        weights_key: How much each voxel counts in the fit.
        field_key: Where to store the fields: one name for each key.
        share_field: Fit one field to all keys, which keeps the ratios between them.
        channel_wise: Fit a field to each channel.
        on_blank: ``raise`` or ``keep``, if there is nothing to fit.
        device: The torch device to work on. By default the image's.
        allow_missing_keys: Skip a key that the data lacks, instead of raising an error.
        **options: The method's options.

    Returns:
        A copy of the dictionary, with the images corrected, and the fields added if asked for.

    Example:
        >>> import torch
        >>> from mbfc.transforms import CorrectBiasFieldd
        >>> image = torch.linspace(90, 110, 32).expand(1, 32, 32)
        >>> out = CorrectBiasFieldd("image", "n4", field_key="field")({"image": image})
        >>> torch.allclose(out["image"] * out["field"], image)
        True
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
        on_blank: str = "raise",
        device: Any = None,
        allow_missing_keys: bool = False,
        **options: Any,
    ) -> None:
        transform = CorrectBiasField(
            method,
            channel_wise=channel_wise,
            return_field=True,
            on_blank=on_blank,
            device=device,
            **options,
        )
        super().__init__(keys, transform, allow_missing_keys)
        require(
            not (share_field and channel_wise),
            "share_field and channel_wise exclude each other. Keep one.",
        )
        self.mask_key = mask_key
        self.weights_key = weights_key
        self.share_field = share_field
        if field_key is None:
            self.field_keys: list[Hashable] = [None] * len(self.keys)
        elif isinstance(field_key, list | tuple):
            self.field_keys = list(field_key)
        else:
            self.field_keys = [field_key]
        require(
            len(self.field_keys) == len(self.keys),
            f"field_key needs one name for each of the keys {self.keys}, not {field_key!r}.",
        )

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        field_key_of = dict(self.key_iterator(out, self.field_keys))
        for keys in self._groups_sharing_a_field(data, list(field_key_of)):
            mask = optional_entry(data, self.mask_key, self, "mask_key")
            weights = optional_entry(data, self.weights_key, self, "weights_key")
            results = self._correct_group([data[key] for key in keys], mask, weights)
            for key, (corrected, field) in zip(keys, results, strict=True):
                out[key] = corrected
                if field_key_of[key] is not None:
                    out[field_key_of[key]] = field
        return out

    def _correct_group(self, images: list[Any], mask: Any, weights: Any) -> list[tuple[Any, Any]]:
        """Fit one field to the images, and return ``(corrected, field)`` for each."""
        if len(images) == 1:
            return [self.transform(images[0], mask, weights)]
        checked = [wrap_like(image_tensor(image), image) for image in images]
        results = self.transform._correct(checked, mask, weights)
        return [
            (wrap_like(corrected, image), wrap_like(field, image))
            for image, (corrected, field) in zip(images, results, strict=True)
        ]

    def _groups_sharing_a_field(self, data: Data, keys: list[Hashable]) -> list[list[Hashable]]:
        if not keys:
            return []
        if self.share_field or len(keys) == 1:
            return [keys]
        if self.transform.channel_wise:
            return [[key] for key in keys]
        acquisition_of = _acquisition_numbers(data, keys)
        groups: dict[Hashable, list[Hashable]] = {}
        for key in keys:
            # Earlier steps may have cropped or resampled each echo in its own way.
            grid = _grid_identity(data[key])
            identity = (acquisition_of[key], grid) if key in acquisition_of else (key,)
            groups.setdefault(identity, []).append(key)
        return list(groups.values())


def _acquisition_numbers(data: Data, keys: list[Hashable]) -> dict[Hashable, int]:
    """Number the keys that were loaded from files. Those of one acquisition get one number."""
    entries = {}
    for key in keys:
        file_name = metadata_of(data[key], "filename_or_obj")
        if isinstance(file_name, str) and Path(file_name).name:
            entries[key] = describe(Path(file_name))
    numbers = {}
    for number, members in enumerate(acquisitions(list(entries.values()))):
        for key, entry in entries.items():
            if any(entry is member for member in members):
                numbers[key] = number
    return numbers


def _grid_identity(image: Any) -> Hashable:
    """Return a value that is equal for images on the same grid, to a hundredth of a mm."""
    return tuple(image.shape[1:]), tuple(affine_of(image).round(2).ravel())


CorrectBiasFieldD = CorrectBiasFieldDict = CorrectBiasFieldd

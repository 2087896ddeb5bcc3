"""Random fields, and random scans from label maps."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection
from monai.transforms import Randomizable, RandomizableTransform, Transform

from mbfc.backend.arrays import to_numpy
from mbfc.backend.metatensors import Data, affine_of
from mbfc.errors import require
from mbfc.io.geometry import onto_grid
from mbfc.io.masks import LINEAR
from mbfc.numerics.masks import otsu_mask
from mbfc.simulation.fields import random_field, strength_range
from mbfc.simulation.synthesis import add_rician_noise, check_contrast, render
from mbfc.transforms.base import (
    RandomDictionaryForm,
    image_tensor,
    optional_entry,
    require_one_key,
    spacing_of,
    volume_shape,
    wrap_like,
)

_KINDS_WITHOUT_OBJECT = ("gaussian", "legendre")  # These fill the field of view, whatever is in it.


def _as_list(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


class RandAddBiasField(RandomizableTransform):
    """Multiply a ``(C, I, J)`` or ``(C, I, J, K)`` image by a random field.

    Call it with the image, and perhaps with a one-channel ``mask`` of the object, around which the
    field is laid. Without a mask, Otsu's method finds the object.

    Args:
        kind: The kind of field, or several kinds to draw from.

            - ``coil``: a receive array of 1 to 32 loops, by Biot and Savart's law.
            - ``7t``: the bright middle of a 7 T scan, with some of a coil's field.
            - ``falloff``: a plateau that fades at its ends.
            - ``gaussian``: a Gaussian random field (Simkó et al., 2022).
            - ``legendre``: Legendre polynomials and sines (Liang et al., 2025).
            - ``brainweb``: a smooth field at one of BrainWeb's levels.
        strength: A value, or a range to draw from. For the first three kinds it is the standard
            deviation of the log field in the object. For ``gaussian`` and ``legendre`` it is the
            largest departure from 1. For ``brainweb`` it is the level: 0.4 spans 0.8 to 1.2 in the
            object. Each kind has its own default range.
        prob: The probability of adding a field. Otherwise the field is 1.
        channel_wise: Draw a field for each channel, as stacked contrasts have. By default all
            channels get the same one.
        return_field: Return the field too.

    Returns:
        The shaded image, with the input's shape and kind. With ``return_field``, the pair
        ``(image, field)``, in which the field has one channel, unless ``channel_wise`` is set.

    Example:
        >>> import torch
        >>> from mbfc.transforms import RandAddBiasField
        >>> add_field = RandAddBiasField("coil", strength=0.2, return_field=True)
        >>> shaded, field = add_field.set_random_state(0)(torch.ones(1, 24, 20, 16))
        >>> print(f"{field.log().std():.2f}")
        0.20
    """

    def __init__(
        self,
        kind: str | Sequence[str] = "coil",
        *,
        strength: float | Sequence[float] | None = None,
        prob: float = 1.0,
        channel_wise: bool = False,
        return_field: bool = False,
    ) -> None:
        super().__init__(prob)
        self.kinds = _as_list(kind)
        self.strength = strength
        self.channel_wise = channel_wise
        self.return_field = return_field
        for name in self.kinds:
            strength_range(name, strength)  # Refuses what is wrong now, not at the first image.

    def draw(self, image: Any, mask: Any = None) -> torch.Tensor:
        """Draw a field for an image without applying it, as a plain channel-first tensor."""
        values = image_tensor(image)
        parts = values.split(1) if self.channel_wise else [values]
        self.randomize(None)
        if not self._do_transform:
            return torch.ones_like(values[: len(parts)])
        return torch.cat([self._draw_one(part, spacing_of(image), mask) for part in parts])

    def _draw_one(self, values: torch.Tensor, spacing: Sequence[float], mask: Any) -> torch.Tensor:
        kind = self.kinds[self.R.randint(len(self.kinds))]
        if kind in _KINDS_WITHOUT_OBJECT:
            inside = None
        elif mask is None:
            inside = otsu_mask(values.mean(0).nan_to_num()).cpu()
        else:
            inside = image_tensor(mask)[0].cpu() > 0
        field = random_field(
            kind, values.shape[1:], self.R, strength=self.strength, mask=inside, spacing=spacing
        )
        return field[None].to(values)

    def __call__(self, image: Any, mask: Any = None) -> Any:
        field = self.draw(image, mask)
        shaded = wrap_like(image_tensor(image) * field, image)
        return (shaded, wrap_like(field, image)) if self.return_field else shaded


class RandAddBiasFieldd(RandomDictionaryForm):
    """Dictionary form of :class:`RandAddBiasField`. All keys get the same field.

    The field is stored under ``field`` by default. A batch needs it in one shape, like the image.
    So if a later step crops or resizes the image, give that step the field too, or pass
    ``field_key=None``.

    Args:
        keys: The images, all on one grid.
        kind: The kind of field, or several kinds to draw from.
        strength: A value, or a range to draw from.
        prob: The probability of adding a field. Otherwise the field is 1.
        channel_wise: Draw a field for each channel. All keys then need as many channels.
        field_key: Where to store the field, if anywhere. A field that is already there is
            multiplied by the new one, so that ``image = clean * field`` still holds. If the image
            alone has been cropped, flipped or resampled since, that field follows it.
        mask_key: The object's mask. By default Otsu's method finds it in the first image.
        return_field: Has no effect here, where ``field_key`` takes its place.
        allow_missing_keys: Skip a key that the data lacks, instead of raising an error.

    Returns:
        A copy of the dictionary, with the images shaded and the field added.

    Example:
        >>> import torch
        >>> from mbfc.transforms import RandAddBiasFieldd
        >>> data = {"t1": torch.full((1, 24, 20), 100.0), "t2": torch.full((1, 24, 20), 50.0)}
        >>> out = RandAddBiasFieldd(["t1", "t2"], kind=["coil", "7t"])(data)
        >>> torch.allclose(out["t2"], data["t2"] * out["field"])
        True

        For augmentation alone, keep no field:

        >>> from monai.transforms import Compose, RandSpatialCropd
        >>> shade = RandAddBiasFieldd("t1", field_key=None)
        >>> sorted(Compose([shade, RandSpatialCropd("t1", 16)])({"t1": data["t1"]}))
        ['t1']
    """

    def __init__(
        self,
        keys: KeysCollection,
        kind: str | Sequence[str] = "coil",
        *,
        strength: float | Sequence[float] | None = None,
        prob: float = 1.0,
        channel_wise: bool = False,
        field_key: Hashable | None = "field",
        mask_key: Hashable | None = None,
        return_field: bool = False,
        allow_missing_keys: bool = False,
    ) -> None:
        transform = RandAddBiasField(
            kind, strength=strength, prob=prob, channel_wise=channel_wise, return_field=return_field
        )
        super().__init__(keys, transform, allow_missing_keys)
        self.field_key = field_key
        self.mask_key = mask_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        keys = list(self.key_iterator(out))
        if not keys:
            return out
        first_image = data[keys[0]]
        mask = optional_entry(data, self.mask_key, self, "mask_key")
        field = self.transform.draw(first_image, mask)
        for key in keys:
            values = image_tensor(data[key])
            require(
                values.shape[1:] == field.shape[1:]
                and (len(values) == len(field) or not self.transform.channel_wise),
                f"{key!r} and {keys[0]!r} differ in shape, so they cannot get the same field. Give "
                "each its own RandAddBiasFieldd and field_key.",
            )
            out[key] = wrap_like(values * field, data[key])
        if self.field_key is not None:
            if self.field_key in data:
                earlier = _on_grid_of(first_image, data[self.field_key]).to(field)
                require(
                    len(earlier) == len(field) or 1 in (len(earlier), len(field)),
                    f"{self.field_key!r} holds the fields of other channels. Change field_key.",
                )
                field = field * earlier
            out[self.field_key] = wrap_like(field, first_image)
        return out


def _on_grid_of(image: Any, field: Any) -> torch.Tensor:
    """Return an earlier field on an image's grid, which spatial transforms may have changed.

    MONAI's transforms note what they did in the image's affine.
    """
    values = image_tensor(field)
    # A plain tensor becomes a MetaTensor in such a transform, starting from the identity. That is
    # then the affine of a plain field too.
    was_plain = getattr(image, "applied_operations", None) and "original_affine" not in image.meta
    are_related = hasattr(image, "affine") and (hasattr(field, "affine") or was_plain)
    has_moved = are_related and not np.allclose(affine_of(image), affine_of(field), atol=1e-3)
    if values.shape[1:] == image.shape[1:] and not has_moved:
        return values
    require(
        are_related,
        "an earlier field has another shape than the image, and no affine says how they relate. "
        "Crop both alike, or choose another field_key.",
    )
    channels = [
        onto_grid(
            channel.reshape(volume_shape(field)),
            affine_of(field),
            target_shape=volume_shape(image),
            target_affine=affine_of(image),
            resample_order=LINEAR,
            beyond="nearest",
            way_out="",
        )
        for channel in to_numpy(values)
    ]
    return torch.from_numpy(np.stack(channels)).reshape(len(values), *image.shape[1:])


class RandScanFromLabels(Randomizable, Transform):
    """Make a scan that has no field from a ``(1, I, J)`` or ``(1, I, J, K)`` label map.

    The labels are BrainWeb's, from 0 to 11, or else FreeSurfer's. Each tissue gets one brightness,
    and then the scan gets partial volume and noise.

    Args:
        contrast: ``t1w``, ``t2w``, ``pd``, ``flair`` or ``random``, or several to draw from.
        noise: Rician noise as a share of the brightest brain tissue: a value or a range.
        blur: Partial volume, as the standard deviation of a Gaussian in voxels.
        jitter: The relative standard deviation of a tissue's brightness from scan to scan.

    Returns:
        The scan, with the shape and kind of the label map. Its tissues' brightness is around 1 or
        less.

    Example:
        >>> import torch
        >>> from mbfc.transforms import RandScanFromLabels
        >>> labels = torch.tensor([[[0, 1, 2, 3]]])  # Air, CSF, grey matter and white matter.
        >>> RandScanFromLabels("t1w", noise=0, blur=0, jitter=0)(labels)
        tensor([[[0.0000, 0.2200, 0.6200, 0.9000]]])
    """

    def __init__(
        self,
        contrast: str | Sequence[str] = "t1w",
        *,
        noise: float | Sequence[float] = 0.02,
        blur: float = 0.5,
        jitter: float = 0.05,
    ) -> None:
        self.contrasts = _as_list(contrast)
        self.noise = np.broadcast_to(noise, 2).tolist()  # The lowest and the highest.
        self.blur = blur
        self.jitter = jitter
        require(min(*self.noise, blur, jitter) >= 0, "noise, blur and jitter must be 0 or more.")
        for name in self.contrasts:
            check_contrast(name)

    def __call__(self, labels: Any) -> Any:
        values = image_tensor(labels)
        require(len(values) == 1, f"a label map has one channel, not {len(values)}.")
        contrast = self.contrasts[self.R.randint(len(self.contrasts))]
        clean, brightness = render(
            values[0].cpu(), contrast, self.R, blur=self.blur, jitter=self.jitter
        )
        noise = self.R.uniform(*self.noise) * brightness
        scan = add_rician_noise(clean, noise, self.R)
        return wrap_like(scan[None].to(values), labels)


class RandScanFromLabelsd(RandomDictionaryForm):
    """Dictionary form of :class:`RandScanFromLabels`, which describes the other arguments.

    Args:
        keys: One label map.
        image_key: Where to store the scan.

    Returns:
        A copy of the dictionary, with the scan added.

    Example:
        >>> import torch
        >>> from mbfc.transforms import RandScanFromLabelsd
        >>> labels = torch.randint(4, (1, 12, 10, 8))
        >>> RandScanFromLabelsd("label", ["t1w", "t2w"])({"label": labels})["image"].shape
        torch.Size([1, 12, 10, 8])
    """

    def __init__(
        self,
        keys: KeysCollection,
        contrast: str | Sequence[str] = "t1w",
        *,
        noise: float | Sequence[float] = 0.02,
        blur: float = 0.5,
        jitter: float = 0.05,
        image_key: Hashable = "image",
        allow_missing_keys: bool = False,
    ) -> None:
        transform = RandScanFromLabels(contrast, noise=noise, blur=blur, jitter=jitter)
        super().__init__(keys, transform, allow_missing_keys)
        require_one_key(self.keys, "label map")
        self.image_key = image_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(data):
            out[self.image_key] = self.transform(data[key])
        return out


RandAddBiasFieldD = RandAddBiasFieldDict = RandAddBiasFieldd
RandScanFromLabelsD = RandScanFromLabelsDict = RandScanFromLabelsd

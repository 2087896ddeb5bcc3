"""Random fields, and random scans from label maps."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection
from monai.transforms import Randomizable, RandomizableTransform, Transform

from mbfc.backend.metatensors import Data
from mbfc.errors import require
from mbfc.numerics.masks import otsu_mask
from mbfc.simulation.fields import random_field, strength_range
from mbfc.simulation.synthesis import add_rician_noise, render, tissue_intensities
from mbfc.transforms.base import RandomEachKey, channels, entry, like, spacing_of


def _names(value: str | Sequence[str]) -> list[str]:
    return [value] if isinstance(value, str) else list(value)


class RandAddBiasField(RandomizableTransform):
    """Multiply a channel-first 2D or 3D image by one random field.

    Args:
        kind: ``gaussian``, ``legendre``, ``brainweb``, ``coil``, ``7t`` or ``falloff``, or several
            to draw from.
        strength: A value or a range. For ``gaussian`` and ``legendre``, the largest departure from
            1. For ``brainweb``, the level: 0.4 spans 0.8 to 1.2 in the object. For the others, the
            standard deviation of the log field in the object.
        prob: Probability of adding a field. Otherwise the field is 1.
        return_field: Return ``(image, field)``.
    """

    def __init__(
        self,
        kind: str | Sequence[str] = "coil",
        *,
        strength: float | Sequence[float] | None = None,
        prob: float = 1.0,
        return_field: bool = False,
    ) -> None:
        super().__init__(prob)
        self.kinds, self.strength, self.return_field = _names(kind), strength, return_field
        for name in self.kinds:
            strength_range(name, strength)

    def draw(self, image: Any, mask: Any = None) -> torch.Tensor:
        """Return a ``(1, ...)`` field. The object is ``mask``, or else what Otsu's method finds."""
        values = channels(image)
        self.randomize(None)
        if not self._do_transform:
            return torch.ones_like(values[:1])
        kind, inside = self.kinds[self.R.randint(len(self.kinds))], None
        if kind not in ("gaussian", "legendre"):
            found = otsu_mask(values.mean(0).nan_to_num()) if mask is None else channels(mask)[0]
            inside = found.cpu() > 0
        shape, spacing = values.shape[1:], spacing_of(image)
        field = random_field(
            kind, shape, self.R, strength=self.strength, mask=inside, spacing=spacing
        )
        return field[None].to(values)

    def __call__(self, image: Any, mask: Any = None) -> Any:
        field = self.draw(image, mask)
        shaded = like(channels(image) * field, image)
        return (shaded, like(field, image)) if self.return_field else shaded


class RandAddBiasFieldd(RandomEachKey):
    """Dictionary form of :class:`RandAddBiasField`. All keys get the same field.

    Args:
        field_key: Where to store the field. One that is there already is multiplied by the new
            one, so that ``image = clean * field`` still holds.
        mask_key: The object.
        return_field: Has no effect here, where ``field_key`` takes its place.
    """

    def __init__(
        self,
        keys: KeysCollection,
        kind: str | Sequence[str] = "coil",
        *,
        strength: float | Sequence[float] | None = None,
        prob: float = 1.0,
        field_key: Hashable | None = "field",
        mask_key: Hashable | None = None,
        return_field: bool = False,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(
            keys,
            RandAddBiasField(kind, strength=strength, prob=prob, return_field=return_field),
            allow_missing_keys,
        )
        self.field_key, self.mask_key = field_key, mask_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        keys = list(self.key_iterator(out))
        if not keys:
            return out
        mask = None if self.mask_key is None else entry(data, self.mask_key, self, "mask_key")
        field = self.transform.draw(out[keys[0]], mask)
        for key in keys:
            out[key] = like(channels(out[key]) * field, out[key])
        if self.field_key is not None:
            earlier = channels(data[self.field_key]) if self.field_key in data else 1
            out[self.field_key] = like(field * earlier, out[keys[0]])
        return out


class RandScanFromLabels(Randomizable, Transform):
    """Make an even scan from a channel-first map of BrainWeb's or FreeSurfer's labels.

    Args:
        contrast: ``t1w``, ``t2w``, ``pd``, ``flair`` or ``random``, or several to draw from.
        noise: Rician noise as a share of the brightest brain tissue: a value or a range.
        blur: Partial volume: standard deviation of a Gaussian, in voxels.
        jitter: Relative standard deviation of each tissue's brightness from scan to scan.
    """

    def __init__(
        self,
        contrast: str | Sequence[str] = "t1w",
        *,
        noise: float | Sequence[float] = 0.02,
        blur: float = 0.5,
        jitter: float = 0.05,
    ) -> None:
        self.contrasts, self.noise = _names(contrast), np.broadcast_to(noise, 2).tolist()
        self.blur, self.jitter = blur, jitter
        require(min(*self.noise, blur, jitter) >= 0, "noise, blur and jitter must be 0 or more.")
        for name in self.contrasts:
            tissue_intensities(name, np.random.RandomState(0))

    def __call__(self, labels: Any) -> Any:
        values = channels(labels)
        require(len(values) == 1, f"a label map has one channel, not {len(values)}.")
        contrast = self.contrasts[self.R.randint(len(self.contrasts))]
        clean, bright = render(
            values[0].cpu(), contrast, self.R, blur=self.blur, jitter=self.jitter
        )
        noisy = add_rician_noise(clean, self.R.uniform(*self.noise) * bright, self.R)
        return like(noisy[None].to(values), labels)


class RandScanFromLabelsd(RandomEachKey):
    """Dictionary form of :class:`RandScanFromLabels`. The scan is stored under ``image_key``."""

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
        super().__init__(
            keys,
            RandScanFromLabels(contrast, noise=noise, blur=blur, jitter=jitter),
            allow_missing_keys,
        )
        require(len(self.keys) == 1, f"give one label map, not the keys {self.keys}.")
        self.image_key = image_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(out):
            out[self.image_key] = self.transform(data[key])
        return out


RandAddBiasFieldD = RandAddBiasFieldDict = RandAddBiasFieldd
RandScanFromLabelsD = RandScanFromLabelsDict = RandScanFromLabelsd

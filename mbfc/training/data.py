"""Where training examples come from: folders of scans, N4 as a teacher, and pictures."""

from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection
from monai.transforms import (
    MapTransform,
    Orientation,
    Randomizable,
    RandomizableTransform,
    Transform,
)
from torch import Tensor
from torch.nn.functional import interpolate

from mbfc.backend.metatensors import Data
from mbfc.correction.scale import finish_field
from mbfc.errors import require
from mbfc.io.discovery.folder_survey import scans_in
from mbfc.methods import create_method
from mbfc.methods.base import Volume
from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.simulation.fields import gaussian_pattern, log_uniform
from mbfc.simulation.scenes import random_outline, random_scene, textured_scene
from mbfc.simulation.synthesis import BRAIN, TISSUES, tissue_classes
from mbfc.transforms.base import image_tensor, required_entry, spacing_of, wrap_like
from mbfc.transforms.simulate import RandScanFromLabels

# Those of scikit-image's own files that are non-medical, and free of copyright restrictions.
PHOTOGRAPHS = (
    *("astronaut", "brick", "camera", "chelsea", "clock"),
    *("coffee", "coins", "grass", "gravel", "rocket"),
)
_FATTY = ("fat", "around fat", "skin", "marrow")  # SynthSeg's maps count the scalp's fat as skin.


def files(folder: Any, tag: str | None = None, copies: int = 1) -> list[dict[str, Any]]:
    """List the scans in a folder, or with ``tag="labels"`` its label maps, ``copies`` times."""
    require(folder is not None, "training needs a folder of scans. Pass --dataset_dir.")
    paths = scans_in(folder, tag=tag) * copies
    return [{tag or "scan": str(path), "index": index} for index, path in enumerate(paths)]


def split(dataset_dir: Any, val_dir: Any = None) -> dict[str, list[dict[str, Any]]]:
    """Return the ``train`` and ``val`` scans. Without ``val_dir``, every tenth is held out."""
    scans = files(dataset_dir)
    if val_dir is not None:
        return {"train": scans, "val": files(val_dir)}
    require(
        len(scans) > 1, f"{dataset_dir}: one scan cannot be split. Add more, or pass --val_dir."
    )
    return {"train": [s for i, s in enumerate(scans) if i % 10], "val": scans[::10]}


def split_heads(labels_dir: Any, copies: int = 1) -> dict[str, list[dict[str, Any]]]:
    """Return ``train`` and ``val`` label maps, ``copies`` times. Every tenth head is held out."""
    heads = files(labels_dir, "labels", copies) if labels_dir else []
    count = len(heads) // copies
    held = [head for head in heads if count > 1 and head["index"] % count % 10 == 0]
    return {"train": [head for head in heads if head not in held], "val": held}


def pictures(count: int) -> list[dict[str, Any]]:
    """Return ``count`` empty examples, for :class:`RandPictured` to fill."""
    return [{} for _ in range(count)]


class Teacherd(MapTransform):
    """Store a method's field of a reference volume under ``field``. The foreground is ``mask``."""

    def __init__(self, keys: KeysCollection, method: str = "pairfit", **options: Any) -> None:
        super().__init__(keys)
        self.method = create_method(method, options)

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        image = data[self.first_key(dict(data))]
        volume = Volume(
            image_tensor(image)[0], spacing_of(image), image_tensor(data["mask"])[0] > 0
        )
        return {
            **data,
            "field": wrap_like(finish_field(self.method(volume), volume)[0][None], image),
        }


class N4Teacherd(Teacherd):
    """A :class:`Teacherd` whose method is ``n4``."""

    def __init__(self, keys: KeysCollection, **options: Any) -> None:
        super().__init__(keys, "n4", **options)
        self.n4 = self.method  # Its released name.


class RandEvenOutd(RandomizableTransform, MapTransform):
    """Divide the images by ``field``, which becomes 1: a scan that needs no correction."""

    def __init__(self, keys: KeysCollection, prob: float = 0.25) -> None:
        MapTransform.__init__(self, keys)
        RandomizableTransform.__init__(self, prob)

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        self.randomize(None)
        if not self._do_transform:
            return dict(data)
        field = image_tensor(required_entry(data, "field", self, "input"))
        even = {
            k: wrap_like(image_tensor(data[k]) / field, data[k]) for k in self.key_iterator(data)
        }
        return {**data, **even, "field": wrap_like(torch.ones_like(field), data["field"])}


class SimulatedHeadd(MapTransform):
    """Replace a label map by an even ``image``, its ``mask`` and a ``field`` of 1.

    Each entry from :func:`files` always gives the same scan, so the result can be cached.

    Args:
        keys: The label map.
        contrast: As for :class:`mbfc.transforms.RandScanFromLabels`.
        outside_brain: The mask's value in the rest of the head, which losses use as a weight.
        noise: As for ``RandScanFromLabels``. A field that is added later shades this noise, and
            the air then gives the field away. To prevent that, add the noise after the field.
        scalp: The range of a further factor on fatty tissue. Spin-echo scans need about 3.
    """

    def __init__(
        self,
        keys: KeysCollection,
        *,
        contrast: str | Sequence[str] = "t1w",
        outside_brain: float = 1.0,
        noise: float | Sequence[float] = (0.005, 0.05),
        scalp: Sequence[float] | None = None,
    ) -> None:
        super().__init__(keys)
        require(
            scalp is None or (np.shape(scalp) == (2,) and min(scalp) > 0),
            f"scalp must be two factors above 0, not {scalp}.",
        )
        self.scalp = scalp
        self.contrast, self.outside_brain, self.noise = contrast, outside_brain, noise

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        labels = Orientation(axcodes="RAS", labels=None)(data[self.keys[0]])
        render = RandScanFromLabels(self.contrast, noise=self.noise, blur=0.5)
        image = render.set_random_state(data.get("index", 0))(labels)
        shares = [1.0 if name in BRAIN else self.outside_brain for name in TISSUES[1:]]
        classes = tissue_classes(image_tensor(labels)).int()
        mask = torch.tensor([0.0, *shares])[classes]
        if self.scalp:
            gain = log_uniform(render.R, *self.scalp)
            gains = torch.tensor([gain if name in _FATTY else 1.0 for name in TISSUES])
            image = image * gaussian_smooth(gains[classes[0]], [render.blur] * 3)
        return {
            **{key: value for key, value in data.items() if key != self.keys[0]},
            "image": image,
            "mask": wrap_like(mask, labels),
            "field": wrap_like(torch.ones_like(mask), labels),
        }


@cache
def _photograph(name: str) -> Tensor:
    from skimage import color, data

    picture = getattr(data, name)() / 255
    return torch.from_numpy(color.rgb2gray(picture) if picture.ndim == 3 else picture).float()


class RandPictured(Randomizable, Transform):
    """Store a square non-medical picture under ``image``, and where it is not black under ``mask``.

    Args:
        size: Pixels per side.
        photographs: Share of crops from ``PHOTOGRAPHS``. The rest are generated scenes.
        uneven_noise: S.d. of the logarithm of a smooth pattern that scales the noise. Even noise
            would show any later field in the background, which a scan's noise does not.
        textured: Give the scenes soft borders, faint blobs, texture and clutter.
    """

    def __init__(
        self,
        size: int,
        *,
        photographs: float = 0.25,
        uneven_noise: float = 0.0,
        textured: bool = False,
    ) -> None:
        self.size, self.photographs, self.uneven_noise = size, photographs, uneven_noise
        self.scene = textured_scene if textured else random_scene

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        shape = [self.size] * 2
        photograph = self.R.rand() < self.photographs
        picture = self._crop(shape) if photograph else self.scene(shape, self.R)
        noise = self.R.uniform(0, 0.03) * self.R.standard_normal(shape).astype(np.float32)
        if self.uneven_noise:
            noise *= (self.uneven_noise * gaussian_pattern(shape, self.R, 0.5)).exp().numpy()
        image = (picture + torch.from_numpy(noise)).abs()
        return {**data, "image": image[None], "mask": (picture > 0.1).float()[None]}

    def _crop(self, shape: list[int]) -> Tensor:
        whole = _photograph(PHOTOGRAPHS[self.R.randint(len(PHOTOGRAPHS))])
        side = int(min(whole.shape) * self.R.uniform(0.4, 1))
        top, left = (self.R.randint(n - side + 1) for n in whole.shape)
        crop = whole[top : top + side, left : left + side].rot90(self.R.randint(4))
        crop = interpolate(crop[None, None], shape, mode="area")[0, 0]
        return crop / crop.max() * (random_outline(shape, self.R) < 1)

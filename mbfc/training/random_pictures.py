"""Non-medical pictures, on which implicit training learns what shading looks like."""

from collections.abc import Hashable
from functools import cache
from typing import Any

import numpy as np
import torch
from monai.transforms import Randomizable, Transform
from torch import Tensor
from torch.nn.functional import interpolate

from mbfc.backend.metatensors import Data
from mbfc.simulation.fields import gaussian_pattern
from mbfc.simulation.scenes import random_outline, random_scene, textured_scene

# Those of scikit-image's own files that are non-medical, and free of copyright restrictions.
PHOTOGRAPHS = (
    "astronaut",
    "brick",
    "camera",
    "chelsea",
    "clock",
    "coffee",
    "coins",
    "grass",
    "gravel",
    "rocket",
)
# Pictures run from 0 to about 1.
_STRONGEST_NOISE = 0.03
_BLACK_LEVEL = 0.1
_SMALLEST_CROP = 0.4  # Of a photograph's shorter side.


def pictures(count: int) -> list[dict[str, Any]]:
    """Return ``count`` empty items of a MONAI dataset, for :class:`RandPictured` to fill.

    Example:
        >>> from mbfc.training import pictures
        >>> pictures(2)
        [{}, {}]
    """
    return [{} for _ in range(count)]


@cache
def _grey_photograph(name: str) -> Tensor:
    from skimage import color, data

    picture = getattr(data, name)() / 255
    if picture.ndim == 3:
        picture = color.rgb2gray(picture)
    return torch.from_numpy(picture).float()


class RandPictured(Randomizable, Transform):
    """Make a square non-medical picture: a crop of a photograph, or a generated scene.

    Args:
        size: Pixels per side.
        photographs: Share of crops from ``PHOTOGRAPHS``. The rest are generated scenes.
        uneven_noise: Standard deviation of the logarithm of a smooth pattern that scales the noise.
            Even noise would show any later field in the background, which a scan's noise does not.
        textured: Give the scenes soft borders, faint blobs, texture and clutter.

    Returns:
        Called on a dictionary, the same with the ``(1, size, size)`` picture under ``image``, and
        where it is not black under ``mask``.

    Example:
        >>> from mbfc.training import RandPictured
        >>> RandPictured(32, photographs=0).set_random_state(0)({})["image"].shape
        torch.Size([1, 32, 32])
    """

    def __init__(
        self,
        size: int,
        *,
        photographs: float = 0.25,
        uneven_noise: float = 0.0,
        textured: bool = False,
    ) -> None:
        self.size = size
        self.photographs = photographs
        self.uneven_noise = uneven_noise
        self.scene = textured_scene if textured else random_scene

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        shape = [self.size, self.size]
        if self.R.rand() < self.photographs:
            picture = self._crop_of_photograph(shape)
        else:
            picture = self.scene(shape, self.R)
        image = (picture + self._noise(shape)).abs()
        mask = (picture > _BLACK_LEVEL).float()
        return {**data, "image": image[None], "mask": mask[None]}

    def _noise(self, shape: list[int]) -> Tensor:
        strength = self.R.uniform(0, _STRONGEST_NOISE)
        noise = strength * self.R.standard_normal(shape).astype(np.float32)
        if self.uneven_noise:
            log_pattern = self.uneven_noise * gaussian_pattern(shape, self.R, 0.5)
            noise *= log_pattern.exp().numpy()
        return torch.from_numpy(noise)

    def _crop_of_photograph(self, shape: list[int]) -> Tensor:
        """Return a turned square of a photograph, black outside a random outline as a scan is."""
        photograph = _grey_photograph(PHOTOGRAPHS[self.R.randint(len(PHOTOGRAPHS))])
        height, width = photograph.shape
        side = int(min(height, width) * self.R.uniform(_SMALLEST_CROP, 1))
        top = self.R.randint(height - side + 1)
        left = self.R.randint(width - side + 1)
        quarter_turns = self.R.randint(4)
        crop = photograph[top : top + side, left : left + side].rot90(quarter_turns)
        crop = interpolate(crop[None, None], shape, mode="area")[0, 0]
        inside_outline = random_outline(shape, self.R) < 1
        return crop / crop.max() * inside_outline

"""Training scans that are simulated from label maps, and so have no field of their own."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection
from monai.transforms import MapTransform, Orientation
from torch import Tensor

from mbfc.backend.metatensors import Data
from mbfc.errors import require
from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.simulation.fields import log_uniform
from mbfc.simulation.synthesis import BRAIN, TISSUES, tissue_classes
from mbfc.transforms.base import image_tensor, wrap_like
from mbfc.transforms.simulate import RandScanFromLabels

_FATTY = ("fat", "around fat", "skin", "marrow")  # SynthSeg's maps count the scalp's fat as skin.
_BLUR = 0.5  # Voxels. It stands for partial volume.


def _by_tissue(classes: Tensor, values: list[float]) -> Tensor:
    """Give each voxel the value of its class. There is one value for each of ``TISSUES``."""
    return torch.tensor(values, device=classes.device)[classes]


class SimulatedHeadd(MapTransform):
    """Replace a label map by a simulated scan that has no field.

    An item's ``index`` from :func:`files` is its seed. It therefore always gives the same scan,
    and the result can be cached.

    Args:
        keys: The ``(1, I, J, K)`` label map.
        contrast: As for :class:`mbfc.transforms.RandScanFromLabels`.
        outside_brain: The mask's value in the rest of the head, which losses use as a weight.
        noise: As for ``RandScanFromLabels``. A field that is added later shades this noise, and
            the air then gives the field away. To prevent that, add the noise after the field.
        scalp: The range of a further factor on fatty tissue. Spin-echo scans need about 3.

    Returns:
        Called on a dictionary, the same with ``image``, ``mask`` and a ``field`` of 1 in place of
        the labels. All three have their axes in RAS order.

    Example:
        >>> import torch
        >>> from monai.data import MetaTensor
        >>> from mbfc.training import SimulatedHeadd
        >>> labels = MetaTensor(torch.randint(0, 4, (1, 8, 8, 8)), affine=torch.eye(4))
        >>> sorted(SimulatedHeadd("labels")({"labels": labels}))
        ['field', 'image', 'mask']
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
        self.contrast = contrast
        self.outside_brain = outside_brain
        self.noise = noise
        self.scalp = scalp

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        result = dict(data)
        labels = Orientation(axcodes="RAS", labels=None)(result.pop(self.keys[0]))
        simulate = RandScanFromLabels(self.contrast, noise=self.noise, blur=_BLUR)
        simulate.set_random_state(data.get("index", 0))
        image = simulate(labels)
        classes = tissue_classes(image_tensor(labels)).int()

        if self.scalp:
            fat_gain = log_uniform(simulate.R, *self.scalp)
            gains = [fat_gain if name in _FATTY else 1.0 for name in TISSUES]
            image = image * gaussian_smooth(_by_tissue(classes[0], gains), [_BLUR] * 3)

        weights = [1.0 if name in BRAIN else self.outside_brain for name in TISSUES]
        weights[0] = 0.0  # The air.
        mask = _by_tissue(classes, weights)
        result["image"] = image
        result["mask"] = wrap_like(mask, labels)
        result["field"] = wrap_like(torch.ones_like(mask), labels)
        return result

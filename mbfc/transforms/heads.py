"""Noticing a scan that a network for heads was not made for."""

from collections.abc import Hashable
from typing import Any

from monai.config import KeysCollection
from monai.transforms import MapTransform

from mbfc.backend.metatensors import Data
from mbfc.transforms.base import image_tensor, report_warnings, spacing_of

# The longest side of the field of view, from an infant's head to an adult's head and neck.
_SMALLEST_HEAD_MM, _LARGEST_HEAD_MM = 120, 450
_FLATTEST = 0.4  # The shortest side, as a share of the longest.


class ExpectHeadd(MapTransform):
    """Warn unless an image's field of view could hold a whole human head.

    Args:
        keys: The images, each ``(C, I, J)`` or ``(C, I, J, K)``. They need an affine in mm.
        method: The method's name, for the warning.
        slices: Accept a single slice too.
        allow_missing_keys: Skip a key that the data lacks, instead of raising an error.

    Returns:
        A copy of the dictionary. If it has a list under ``"warnings"``, the warning is added to
        that. Otherwise it is issued as an :class:`mbfc.MbfcWarning`.

    Example:
        >>> import torch
        >>> from mbfc.transforms import ExpectHeadd
        >>> mouse = {"image": torch.ones(1, 20, 20, 16), "warnings": []}  # Voxels of 1 mm.
        >>> print(ExpectHeadd("image", method="ubc")(mouse)["warnings"][0].split(",")[0])
        ubc is meant for whole human heads
    """

    def __init__(
        self,
        keys: KeysCollection,
        *,
        method: str = "this method",
        slices: bool = False,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        self.method = method
        self.slices = slices

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        for key in self.key_iterator(data):
            axes = zip(image_tensor(data[key]).shape[1:], spacing_of(data[key]), strict=True)
            sides_mm = [length * voxel_mm for length, voxel_mm in axes if length > 1]
            if not self._could_hold_a_head(sides_mm):
                field_of_view = " x ".join(f"{side:.3g}" for side in sides_mm)
                message = (
                    f"{self.method} is meant for whole human heads, but the field of view is "
                    f"{field_of_view} mm. Prefer the default method."
                )
                report_warnings(data, data[key], [message])
        return dict(data)

    def _could_hold_a_head(self, sides_mm: list[float]) -> bool:
        if len(sides_mm) < 3 and not self.slices:
            return False
        shortest, longest = min(sides_mm), max(sides_mm)
        return _SMALLEST_HEAD_MM <= longest <= _LARGEST_HEAD_MM and shortest > _FLATTEST * longest


ExpectHeadD = ExpectHeadDict = ExpectHeadd

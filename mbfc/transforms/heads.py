"""Noticing a scan that a network for heads was not made for."""

from collections.abc import Hashable
from typing import Any

from monai.config import KeysCollection
from monai.transforms import MapTransform

from mbfc.backend.metatensors import Data
from mbfc.transforms.base import channels, spacing_of, warn

_HEAD_MM = (120, 450)  # Longest side of the field of view, from an infant to a head and neck.
_FLATTEST = 0.4  # Shortest side over the longest.


class ExpectHeadd(MapTransform):
    """Warn unless the field of view could hold a whole human head.

    Args:
        keys: The images, which are left as they are.
        method: The name to use in the warning.
        slices: A single slice will do.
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
        self.method, self.slices = method, slices

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        for key in self.key_iterator(data):
            sizes = zip(channels(data[key]).shape[1:], spacing_of(data[key]), strict=True)
            sides = [n * s for n, s in sizes if n > 1]
            whole = (len(sides) == 3 or self.slices) and min(sides) > _FLATTEST * max(sides)
            if not (whole and _HEAD_MM[0] <= max(sides) <= _HEAD_MM[1]):
                message = (
                    f"{self.method} is meant for whole human heads, but the field of view is "
                    f"{' x '.join(f'{side:.3g}' for side in sides)} mm. Prefer the default method."
                )
                warn(data, data[key], [message])
        return dict(data)


ExpectHeadD = ExpectHeadDict = ExpectHeadd

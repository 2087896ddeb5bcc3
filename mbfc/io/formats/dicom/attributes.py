"""Finding a frame's attributes, wherever the standard or a maker keeps them."""

import warnings
from functools import cache, cached_property
from typing import Any

import numpy as np
from pydicom.multival import MultiValue
from pydicom.tag import Tag

# An attribute's keyword, or the group and element of a private one.
Key = str | tuple[int, int]

_MAKERS_BY_WORD = {
    "philips": "philips",
    "siemens": "siemens",
    "uih": "uih",
    "united imaging": "uih",
    "canon": "canon",
    "toshiba": "canon",
}
_AXIAL = [1, 0, 0, 0, 1, 0]


class Attributes:
    """One frame of a data set. Its own groups count first, then the shared ones, then the top.

    Attributes:
        dataset: The whole file's data set.
    """

    def __init__(self, dataset: Any, index: int = 0) -> None:
        frame_groups = dataset.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1]
        shared_groups = dataset.get("SharedFunctionalGroupsSequence", [])
        sequences = []
        for group in [*frame_groups, *shared_groups]:
            sequences += [element for element in group if element.VR == "SQ" and element.value]
        # Makers repeat attributes in private sequences. Those count where the public are silent.
        sequences.sort(key=lambda element: element.is_private)
        self.dataset = dataset
        self._places = [*(sequence.value[0] for sequence in sequences), dataset]

    def get(self, key: Key, default: Any = None) -> Any:
        """Return the first value that is not empty."""
        tag = _tag_of(key)
        for place in self._places:
            if tag in place and place[tag].value not in (None, "", b""):
                return place[tag].value
        return default

    def text(self, key: Key) -> str:
        """Return a value as it was typed, or ``""``."""
        return as_text(self.get(key))

    def numbers(self, key: Key, binary: str | None = None) -> np.ndarray | None:
        """Return a value as a vector, or ``None`` if it is absent or holds no numbers.

        Args:
            key: The attribute.
            binary: Implicit VR leaves a private value as bytes. This is their NumPy type, if they
                are not text.
        """
        try:
            value = self.get(key)
            if isinstance(value, bytes) and binary:
                value = np.frombuffer(value, binary)
            elif isinstance(value, bytes):
                value = [float(word) for word in as_text(value).split("\\")]
            return None if value is None else np.array(value, float).ravel()
        except (TypeError, ValueError):  # Another maker's use of that private tag.
            return None

    def number(self, key: Key, binary: str | None = None) -> float | None:
        """Return the first of those numbers."""
        numbers = self.numbers(key, binary)
        if numbers is None or not len(numbers):
            return None
        return float(numbers[0])

    @cached_property
    def maker(self) -> str:
        """``siemens``, ``ge``, ``philips``, ``uih``, ``canon``, or ``""`` for any other."""
        name = as_text(self.dataset.get("Manufacturer")).lower()
        for word, maker in _MAKERS_BY_WORD.items():
            if word in name:
                return maker
        return "ge" if name.startswith("ge") else ""

    @cached_property
    def cosines(self) -> np.ndarray:
        """The directions of a row and of a column in LPS, of shape ``(2, 3)``."""
        return np.array(self.get("ImageOrientationPatient", _AXIAL), float).reshape(2, 3)

    @cached_property
    def image_type(self) -> list[str]:
        """The values of the file's ``ImageType``."""
        return as_text(self.dataset.get("ImageType")).split("\\")

    @cached_property
    def is_classic(self) -> bool:
        """Whether the file holds one frame and describes it without functional groups."""
        frame_count = int(self.dataset.get("NumberOfFrames") or 1)
        return frame_count == 1 and "PerFrameFunctionalGroupsSequence" not in self.dataset

    def csa_numbers(self, name: str) -> np.ndarray | None:
        """Return an entry of Siemens' private image header, if there is one."""
        if not self._csa_header:
            return None
        items = self._csa_header["tags"].get(name, {}).get("items")
        return np.array(items, float) if items else None

    @cached_property
    def _csa_header(self) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # nibabel calls its DICOM readers experimental.
            from nibabel.nicom import csareader

            try:
                return csareader.get_csa_header(self.dataset)
            except Exception:  # Anonymisers leave it damaged in many ways.
                return None


def as_text(value: Any) -> str:
    """Return a value as it was typed. pydicom takes a backslash in it for the end of a value."""
    if value is None:
        return ""
    if isinstance(value, bytes):
        return value.decode("latin-1").strip(" \0")
    if isinstance(value, MultiValue | list):
        return "\\".join(map(str, value))
    return str(value)


@cache
def _tag_of(key: Key) -> Any:
    """pydicom would look up a keyword again in each of a frame's many groups."""
    return Tag(key)

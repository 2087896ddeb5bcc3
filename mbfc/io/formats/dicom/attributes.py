"""Finding a frame's attributes, wherever the standard or a maker keeps them."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np

from mbfc.io.discovery import header_kinds, kinds

_GE_PART, _GE_SEQUENCE, _GE_LOCATIONS = (0x0043, 0x102F), (0x0019, 0x109E), (0x0021, 0x104F)
_PHILIPS_SLICES = (0x2001, 0x1018)
_PARAMETRIC_MAP = "1.2.840.10008.5.1.4.1.1.30"
_MAKERS = {"philips": "philips", "siemens": "siemens", "uih": "uih", "united imaging": "uih"}


class Attributes:
    """One frame of a data set. Its own groups count first, then the shared ones, then the top."""

    def __init__(self, dataset: Any, index: int = 0) -> None:
        groups = [
            *dataset.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1],
            *dataset.get("SharedFunctionalGroupsSequence", []),
        ]
        sequences = [e for group in groups for e in group if e.VR == "SQ" and e.value]
        # Makers repeat attributes in private sequences. Those count where the public are silent.
        sequences.sort(key=lambda element: element.is_private)
        self.dataset, self._places = dataset, [*(e.value[0] for e in sequences), dataset]

    def get(self, key: Any, default: Any = None) -> Any:
        """Return the first value that is not empty."""
        values = (place[key].value for place in self._places if key in place)
        return next((value for value in values if value not in (None, "", b"")), default)

    def numbers(self, key: Any, binary: str | None = None) -> np.ndarray | None:
        """Return numbers. Implicit VR leaves private ones as bytes: text, or of type ``binary``."""
        value = self.get(key)
        try:
            if isinstance(value, bytes):
                words = value.strip(b" \0").split(b"\\")
                value = np.frombuffer(value, binary) if binary else list(map(float, words))
            return None if value is None else np.array(value, float).ravel()
        except (TypeError, ValueError):  # Another maker's use of that private tag.
            return None

    def number(self, key: Any, binary: str | None = None) -> float | None:
        """Return the first of those numbers."""
        found = self.numbers(key, binary)
        return None if found is None or not len(found) else float(found[0])

    @cached_property
    def maker(self) -> str:
        """``siemens``, ``ge``, ``philips``, ``uih``, or nothing for any other."""
        name = str(self.dataset.get("Manufacturer") or "").lower()
        known = (maker for word, maker in _MAKERS.items() if word in name)
        return next(known, "ge" if name.startswith("ge") else "")

    @cached_property
    def cosines(self) -> np.ndarray:
        """The directions of a row and of a column."""
        return np.array(self.get("ImageOrientationPatient", [1, 0, 0, 0, 1, 0]), float).reshape(
            2, 3
        )

    @cached_property
    def csa(self) -> Any:
        """Siemens' private header, if there is one."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # nibabel calls its DICOM readers experimental.
            from nibabel.nicom import csareader

            try:
                return csareader.get_csa_header(self.dataset)
            except Exception:  # Anonymisers leave it damaged in many ways.
                return None

    def csa_numbers(self, name: str) -> np.ndarray | None:
        """Return an entry of that header."""
        items = self.csa["tags"].get(name, {}).get("items") if self.csa else None
        return np.array(items, float) if items else None

    @property
    def stated_slices(self) -> int:
        """How many images the scanner says that there are, or 0."""
        private = {"philips": (_PHILIPS_SLICES, "<i4"), "ge": (_GE_LOCATIONS, "<i2")}
        own = self.number(*private[self.maker]) if self.maker in private else None
        return int(self.number("ImagesInAcquisition") or own or 0)

    @property
    def scan_type(self) -> kinds.ScanType:
        """What kind of image the frame is."""
        found = [header_kinds.by_modality(self.dataset.get("Modality"))]
        for name in ("ComplexImageComponent", "FrameType", "ImageType"):
            found += [
                header_kinds.by_image_type(v, name)
                for v in (self.get(name), self.dataset.get(name))
            ]
        if self.dataset.get("SOPClassUID") == _PARAMETRIC_MAP:
            found.append(kinds.ScanType(kinds.Kind.MAP, "DICOM's parametric map"))
        if self.maker == "ge":
            sequence = self.get(_GE_SEQUENCE, "")
            sequence = sequence.decode("latin-1") if isinstance(sequence, bytes) else str(sequence)
            found.append(
                header_kinds.by_ge_tags(
                    self.number(_GE_PART, "<i2"),
                    sequence.strip(" \0"),
                    int(self.get("InstanceNumber", 0)),
                    self.number(_GE_LOCATIONS, "<i2"),
                )
            )
        return kinds.strongest(found)

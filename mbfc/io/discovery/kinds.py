"""What a scan is, and what follows from that. Only MR magnitudes carry a bias field.

The evidence is what formats and converters state. Voxels, and other words in a name, are none.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import cache, partial
from pathlib import Path
from typing import Any

from mbfc.errors import require
from mbfc.io.discovery import bids
from mbfc.io.formats.names import stem_of


class Kind(Enum):
    """Where evidence differs, the kind that stands first wins."""

    NOT_MR = "not an MR image"
    LABELS = "a label map"
    MAP = "a computed map"
    PHASE = "a phase image"
    REAL = "the real part of a complex image"
    IMAGINARY = "the imaginary part of a complex image"
    MAGNITUDE = "a magnitude image"


COMPONENTS = (Kind.REAL, Kind.IMAGINARY)
WITHOUT_FIELD = (Kind.NOT_MR, Kind.LABELS, Kind.MAP)


@dataclass(frozen=True)
class ScanType:
    """A kind, and how it is known. A scan of which nothing is stated is a magnitude."""

    kind: Kind = Kind.MAGNITUDE
    evidence: str = ""

    def __str__(self) -> str:
        return f"{self.kind.value} ({self.evidence})" if self.evidence else self.kind.value

    def reason_to_skip(self) -> str:
        """Say why such a scan is left out when a folder gives it with no magnitude, or nothing."""
        if self.kind is Kind.MAGNITUDE:
            return ""
        cause = "its magnitude is not there" if self.kind in COMPONENTS else "has no bias field"
        return f"it is {self}, and {cause}."

    def check_divided(self) -> tuple[str, ...]:
        """Refuse to divide phase by a field. Return the warning for a scan that has none."""
        require(
            self.kind is not Kind.PHASE,
            f"it is {self}, which a bias field does not change. Correct its magnitude, and keep "
            "the phase as it is.",
        )
        warning = f"it is {self}, and has no bias field. Dividing by one changes its values."
        return (warning,) * (self.kind in WITHOUT_FIELD)

    def check_fitted(self) -> tuple[str, ...]:
        """The same for a scan from which, alone, a field is to be estimated."""
        require(
            self.kind not in COMPONENTS,
            f"it is {self}, which needs its magnitude's field. Correct the two together, or use "
            "mbfc apply.",
        )
        return self.check_divided()


def strongest(natures: Iterable[ScanType]) -> ScanType:
    """Weigh several pieces of evidence."""
    return min(natures, key=lambda scan_type: list(Kind).index(scan_type.kind), default=ScanType())


def _found(kind: Kind | None, evidence: str) -> ScanType:
    return ScanType() if kind in (None, Kind.MAGNITUDE) else ScanType(Kind(kind), evidence)


# Headers and sidecars

_OTHER_MODALITIES = {
    *("CT", "PT", "PET", "NM", "ST", "SPECT", "US", "IVUS", "CR", "DX", "MG", "XA", "RF", "RG"),
    *("IO", "PX", "OP", "OPT", "OCT", "ES", "SM", "GM", "XC", "BMD", "RTDOSE", "RTIMAGE"),
}
_MAP_WORDS = {
    *("ADC", "EADC", "EXP", "FA", "ANISO", "TENSOR", "B0", "FIELDMAPHZ", "UNI", "QUANTITY"),
    *("FF", "FRAC", "FRACTION", "CBF", "CBV", "RCBF", "RCBV", "RELCBF", "RELCBV", "MTT", "TTP"),
}
_PART_WORDS = {
    **dict.fromkeys(("P", "PHASE"), Kind.PHASE),
    **dict.fromkeys(("R", "REAL"), Kind.REAL),
    **dict.fromkeys(("I", "IMAGINARY"), Kind.IMAGINARY),
}
# Dixon's in-phase and opposed-phase images are magnitudes.
_DIXON = re.compile(r"\b(IN|OUT|OUT OF|OPP|OPPOSED) PHASE\b")
_PARTS_BY_GE = {1: Kind.PHASE, 2: Kind.REAL, 3: Kind.IMAGINARY}
_PARTS_BY_PHILIPS = {1: Kind.REAL, 2: Kind.IMAGINARY, 3: Kind.PHASE}
_LABEL_INTENTS = (1002, 1003)
# Statistics, estimates, matrices and displacements. ITK gives any series the code for vectors.
_MAP_INTENTS = (*range(2, 25), 1001, 1004, 1005, 1006, *range(2006, 2010), *range(2016, 2019))


def by_modality(modality: object) -> ScanType:
    """Read DICOM's ``Modality``."""
    code = str(modality).strip().upper().removeprefix("MET_MOD_")
    kind = Kind.NOT_MR if code in _OTHER_MODALITIES else Kind.LABELS if code == "SEG" else None
    return _found(kind, f"its modality is {code}")


def by_image_type(values: object, attribute: str = "ImageType") -> ScanType:
    """Read DICOM's ``ImageType``, ``FrameType`` or ``ComplexImageComponent``, as a list or text."""
    listed = values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    words = _DIXON.sub("", " ".join(re.findall(r"[A-Z0-9]+", " ".join(map(str, listed)).upper())))
    found = []
    for word in words.split():
        is_map = word in _MAP_WORDS or word.endswith("MAP")
        found.append(_found(Kind.MAP if is_map else _PART_WORDS.get(word), f"{attribute} {word}"))
    phases = [scan_type for scan_type in found if scan_type.kind is Kind.PHASE]
    in_hertz = {"B0", "FIELDMAPHZ"} & set(words.split())
    return strongest(phases if phases and not in_hertz else found)  # Philips says PHASE MAP.


def by_ge_tags(
    part: float | None, sequence: str, instance: int, locations: float | None
) -> ScanType:
    """Read GE's image type. Its B0 series holds first the map and then the magnitude."""
    if sequence == "B0map" and locations and instance <= locations:
        return ScanType(Kind.MAP, "the map in Hz of GE's B0 series")
    return _found(_PARTS_BY_GE.get(int(part or 0)), f"GE's image type {part or 0:g}")


def by_parrec_type(code: int) -> ScanType:
    """Read ``image_type_mr``, whose next codes after the parts are relaxation and other maps."""
    kind = Kind.MAP if 4 <= code <= 18 else _PARTS_BY_PHILIPS.get(code)
    return _found(kind, f"PAR image type {code}")


def by_intent(code: object) -> ScanType:
    """Read NIfTI's intent code."""
    number = int(match[0]) if (match := re.search(r"\b\d{1,5}", str(code))) else 0
    kind = Kind.LABELS if number in _LABEL_INTENTS else Kind.MAP if number in _MAP_INTENTS else None
    return _found(kind, f"NIfTI intent code {number}")


def _by_unit(unit: object) -> ScanType:
    kind = Kind.MAP if str(unit) in ("Hz", "rad/s", "s", "ms", "1/s") else None
    return _found(Kind.PHASE if str(unit) == "rad" else kind, f"its unit is {unit}")


KEYS: dict[str, Callable[[Any], ScanType]] = {
    **dict.fromkeys(("Modality", "modality", "0008|0060"), by_modality),
    **dict.fromkeys(("ImageType", "0008|0008"), by_image_type),
    **dict.fromkeys(
        ("ComplexImageComponent", "0008|9208"),
        partial(by_image_type, attribute="ComplexImageComponent"),
    ),
    "intent_code": by_intent,
    "Units": _by_unit,
    "Segment0_ID": lambda _: ScanType(Kind.LABELS, "it lists Slicer's segments"),
}


def by_keys(keys: Mapping[str, Any]) -> ScanType:
    """Read a JSON sidecar, the keys of NRRD and MetaImage, or those of an image in memory."""
    return strongest(read(keys[key]) for key, read in KEYS.items() if key in keys)


# Names

_KINDS_BY_ENDING = {
    **dict.fromkeys(("ph", "phMag"), Kind.PHASE),
    **dict.fromkeys(("ADC", "fieldmaphz"), Kind.MAP),
    "real": Kind.REAL,
    "imaginary": Kind.IMAGINARY,
}
_KINDS_BY_ENTITY = {"part-phase": Kind.PHASE, "part-real": Kind.REAL, "part-imag": Kind.IMAGINARY}
# dcm2niix's endings in its own order. A last letter tells apart series that would share a name.
_ENDINGS = re.compile(
    rf"(?P<start>.+?)(?:_e(?P<echo>\d{{1,3}}))?(?P<slice>_i\d{{5}})?"
    rf"(?:_(?P<part>{'|'.join(_KINDS_BY_ENDING)}))?(?P<rest>(?:_t\d+)?[a-c]?(?:_Eq_1)?)",
    re.DOTALL,
)


def endings_of(path: Path) -> dict[str, str]:
    """Split a name into its ``start`` and dcm2niix's ``echo``, ``slice``, ``part`` and ``rest``."""
    match = _ENDINGS.fullmatch(stem_of(path) or "_")
    return match.groupdict("") if match else {}


@cache
def _kinds_by_suffix() -> dict[str, Kind]:
    raw = bids.schema().rules.files.raw
    maps = (raw.anat.parametric, raw.dwi.ScannerDerivatives)
    maps += (raw.fmap.parametric, raw.fmap.RFFieldMaps)  # type: ignore[assignment]
    return {
        **{suffix: Kind.MAP for rule in maps for suffix in rule.suffixes},
        **dict.fromkeys((*raw.pet.pet.suffixes, *raw.micr.microscopy.suffixes, "ct"), Kind.NOT_MR),
        **dict.fromkeys(("phase", "phase1", "phase2", "phasediff"), Kind.PHASE),
        **dict.fromkeys(("mask", "defacemask", "dseg", "probseg"), Kind.LABELS),
        **dict.fromkeys(("fieldmap", "biasfield"), Kind.MAP),
        "trace": Kind.MAGNITUDE,
    }


def by_suffix(path: Path) -> ScanType:
    """Read the suffix of a BIDS name."""
    suffix = bids.parts_of(path)[1]
    kind = _kinds_by_suffix().get(suffix) if bids.is_bids_name(path) else None
    return _found(kind, f"BIDS suffix {suffix}")


def by_name(path: Path) -> ScanType:
    """Read dcm2niix's endings, and BIDS' suffix and ``part`` entity."""
    part = endings_of(path)["part"]
    found = [_found(_KINDS_BY_ENDING.get(part), f"its name ends in _{part}"), by_suffix(path)]
    for word in stem_of(path).split("_"):
        found.append(_found(_KINDS_BY_ENTITY.get(word), f"its name has {word}"))
    return strongest(found)

"""What headers and sidecars state about a scan's kind."""

import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from mbfc.io.discovery.kinds import Kind, ScanType, stated_type, strongest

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
    return stated_type(kind, f"its modality is {code}")


def by_image_type(values: object, attribute: str = "ImageType") -> ScanType:
    """Read DICOM's ``ImageType``, ``FrameType`` or ``ComplexImageComponent``, as a list or text."""
    listed = values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    words = _DIXON.sub("", " ".join(re.findall(r"[A-Z0-9]+", " ".join(map(str, listed)).upper())))
    found = []
    for word in words.split():
        is_map = word in _MAP_WORDS or word.endswith("MAP")
        found.append(
            stated_type(Kind.MAP if is_map else _PART_WORDS.get(word), f"{attribute} {word}")
        )
    phases = [scan_type for scan_type in found if scan_type.kind is Kind.PHASE]
    in_hertz = {"B0", "FIELDMAPHZ"} & set(words.split())
    return strongest(phases if phases and not in_hertz else found)  # Philips says PHASE MAP.


def by_ge_tags(
    part: float | None, sequence: str, instance: int, locations: float | None
) -> ScanType:
    """Read GE's image type. Its B0 series holds first the map and then the magnitude."""
    if sequence == "B0map" and locations and instance <= locations:
        return ScanType(Kind.MAP, "the map in Hz of GE's B0 series")
    return stated_type(_PARTS_BY_GE.get(int(part or 0)), f"GE's image type {part or 0:g}")


def by_parrec_type(code: int) -> ScanType:
    """Read ``image_type_mr``, whose next codes after the parts are relaxation and other maps."""
    kind = Kind.MAP if 4 <= code <= 18 else _PARTS_BY_PHILIPS.get(code)
    return stated_type(kind, f"PAR image type {code}")


def by_intent(code: object) -> ScanType:
    """Read NIfTI's intent code."""
    number = int(match[0]) if (match := re.search(r"\b\d{1,5}", str(code))) else 0
    kind = Kind.LABELS if number in _LABEL_INTENTS else Kind.MAP if number in _MAP_INTENTS else None
    return stated_type(kind, f"NIfTI intent code {number}")


def _by_unit(unit: object) -> ScanType:
    kind = Kind.MAP if str(unit) in ("Hz", "rad/s", "s", "ms", "1/s") else None
    return stated_type(Kind.PHASE if str(unit) == "rad" else kind, f"its unit is {unit}")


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

"""What headers and sidecars state about a scan's kind."""

import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from mbfc.io.discovery.kinds import Kind, ScanType, stated_type, strongest

_OTHER_MODALITIES = (
    "CT PT PET NM ST SPECT US IVUS CR DX MG XA RF RG IO PX OP OPT OCT ES SM GM XC BMD RTDOSE "
    "RTIMAGE"
)

# The words of ImageType that state a kind. So does any word that ends in MAP.
_MAP_WORDS = (
    "ADC EADC EXP FA ANISO TENSOR B0 FIELDMAPHZ UNI QUANTITY FF FRAC FRACTION CBF CBV RCBF RCBV "
    "RELCBF RELCBV MTT TTP TTEST"
)
_KINDS_BY_WORD = {
    **dict.fromkeys(_MAP_WORDS.split(), Kind.MAP),
    **dict.fromkeys(("P", "PHASE"), Kind.PHASE),
    **dict.fromkeys(("SUB", "SUBTRACT", "SUBTRACTION"), Kind.SUBTRACTION),
    **dict.fromkeys(("R", "REAL"), Kind.REAL),
    **dict.fromkeys(("I", "IMAGINARY"), Kind.IMAGINARY),
}
# Dixon's in-phase and opposed-phase images are magnitudes.
_DIXON = re.compile(r"\b(IN|OUT|OUT OF|OPP|OPPOSED) PHASE\b")
# The standard's terms for statistics and ratios (PS3.3 C.8.16.1.4).
_STATISTIC = re.compile(r"\b(T TEST|Z SCORE|STD DEVIATION|DIVISION)\b")
# Its other terms for a quantity in the fourth value. As the third, some are a magnitude's purpose.
_STANDARD_QUANTITY = re.compile(r"(?:\w+ ){3,}(?P<quantity>NEI|RHO|SCM|TCS|TEMPERATURE|VELOCITY)")
# Philips' fourth value is what the pixels hold, and its fifth the sequence. As the third value,
# T1 or PERFUSION is only a magnitude's contrast. dcm2niix may append the complex component.
_PHILIPS_QUANTITY = re.compile(
    r"(?:\w+ ){3,}?"
    r"(?P<quantity>T0|T1|T2|T2 STAR|R1|R2|R2 STAR|RHO|B1|DELAY|MAXRELENH|RELENH|MAXENH|WASHIN"
    r"|WASHOUT|BREVENH|AREACURV|PERFUSION) "
    r"(?:IR|SE|FFE|DERIVED|PCA|UNSPECIFIED|SI)"
    r"(?: MAGNITUDE| REAL)?"
)

_PARTS_BY_GE = {1: Kind.PHASE, 2: Kind.REAL, 3: Kind.IMAGINARY}
_PARTS_BY_PAR = {1: Kind.REAL, 2: Kind.IMAGINARY, 3: Kind.PHASE}
# Relaxation, diffusion and perfusion. Type 27 is anatomy, and Dixon's images follow 33.
_PAR_MAPS = (*range(4, 27), *range(28, 34))
_LABEL_INTENTS = (1002, 1003)
# Statistics, estimates, matrices and displacements. ITK gives any series the code for vectors.
_MAP_INTENTS = (*range(2, 25), 1001, 1004, 1005, 1006, *range(2006, 2010), *range(2016, 2019))
# Labels, a surface's shape, a warp and its inverse. 0 is a scan, and 5 a time series.
_KINDS_BY_MGH_INTENT = {1: Kind.LABELS, 2: Kind.MAP, 3: Kind.MAP, 4: Kind.MAP}
_KINDS_BY_UNIT = {"rad": Kind.PHASE, **dict.fromkeys(("Hz", "rad/s", "s", "ms", "1/s"), Kind.MAP)}


def by_modality(modality: object) -> ScanType:
    """Read DICOM's ``Modality``, or MetaImage's."""
    code = str(modality).strip().upper().removeprefix("MET_MOD_")
    evidence = f"its modality is {code}"
    if code in _OTHER_MODALITIES.split():
        return ScanType(Kind.NOT_MR, evidence)
    if code == "SEG":
        return ScanType(Kind.LABELS, evidence)
    return ScanType()


def words_of(values: object) -> list[str]:
    """Split ``ImageType``, as a list or as text, into words.

    Underscores part words too, because converters put them in place of DICOM's backslashes.
    """
    if isinstance(values, Iterable) and not isinstance(values, str):
        values = " ".join(map(str, values))
    return re.findall(r"[A-Z0-9]+", str(values).upper())


def by_image_type(values: object, attribute: str = "ImageType") -> ScanType:
    """Read DICOM's ``ImageType``, ``FrameType`` or ``ComplexImageComponent``, as a list or text."""
    text = _DIXON.sub("", " ".join(words_of(values)))
    words = text.split()
    found = []
    for word in words:
        kind = Kind.MAP if word.endswith("MAP") else _KINDS_BY_WORD.get(word)
        found.append(stated_type(kind, f"{attribute} {word}"))
    statistic = _STATISTIC.search(text)
    if statistic:
        found.append(ScanType(Kind.MAP, f"{attribute} {statistic[0]}"))
    computed = _STANDARD_QUANTITY.fullmatch(text) or _PHILIPS_QUANTITY.fullmatch(text)
    if computed:
        found.append(ScanType(Kind.MAP, f"{attribute} {computed['quantity']}"))

    # Philips calls phase PHASE MAP. It is a map only once it has been turned into hertz.
    phases = [scan_type for scan_type in found if scan_type.kind is Kind.PHASE]
    in_hertz = "B0" in words or "FIELDMAPHZ" in words
    if phases and not in_hertz:
        return phases[0]
    return strongest(found)


def by_ge_tags(
    part: float | None, sequence: str, instance: int, locations: float | None
) -> ScanType:
    """Read GE's private tags.

    Args:
        part: The image type, (0043,102F).
        sequence: The sequence's name. ``B0map`` holds first the map and then the magnitude.
        instance: The slice's instance number.
        locations: How many slices a volume has.
    """
    if sequence == "B0map" and locations and instance <= locations:
        return ScanType(Kind.MAP, "the map in Hz of GE's B0 series")
    code = int(part or 0)
    return stated_type(_PARTS_BY_GE.get(code), f"GE's image type {code}")


def by_parrec_type(code: int) -> ScanType:
    """Read ``image_type_mr`` of Philips' PAR header."""
    kind = Kind.MAP if code in _PAR_MAPS else _PARTS_BY_PAR.get(code)
    return stated_type(kind, f"PAR image type {code}")


def by_intent(code: object) -> ScanType:
    """Read NIfTI's intent code, as a number or within text."""
    digits = re.search(r"\b\d{1,5}", str(code))
    number = int(digits[0]) if digits else 0
    evidence = f"NIfTI intent code {number}"
    if number in _LABEL_INTENTS:
        return ScanType(Kind.LABELS, evidence)
    if number in _MAP_INTENTS:
        return ScanType(Kind.MAP, evidence)
    return ScanType()


def _by_mgh_intent(code: object) -> ScanType:
    kind = _KINDS_BY_MGH_INTENT.get(code) if isinstance(code, int) else None
    return stated_type(kind, f"MGH intent code {code}")


def _by_unit(unit: object) -> ScanType:
    return stated_type(_KINDS_BY_UNIT.get(str(unit)), f"its unit is {unit}")


def _by_segments(_: object) -> ScanType:
    return ScanType(Kind.LABELS, "it lists Slicer's segments")


_by_component = partial(by_image_type, attribute="ComplexImageComponent")

# The keys that state a kind, and how each is read. ITK names DICOM's attributes by their tags.
KEYS: dict[str, Callable[[Any], ScanType]] = {
    "Modality": by_modality,
    "modality": by_modality,
    "0008|0060": by_modality,
    "ImageType": by_image_type,
    "0008|0008": by_image_type,
    "ComplexImageComponent": _by_component,
    "0008|9208": _by_component,
    "intent_code": by_intent,
    "mgh_intent": _by_mgh_intent,
    "Units": _by_unit,
    "Segment0_ID": _by_segments,
}


def by_keys(keys: Mapping[str, Any]) -> ScanType:
    """Read a JSON sidecar, the keys of NRRD and MetaImage, or those of an image in memory."""
    return strongest(read(keys[key]) for key, read in KEYS.items() if key in keys)

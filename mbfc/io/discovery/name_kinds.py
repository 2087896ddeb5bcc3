"""What a file's name states about a scan's kind: dcm2niix's endings, and the words of BIDS."""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from mbfc.io.discovery import bids
from mbfc.io.discovery.kinds import Kind, ScanType, stated_type, strongest
from mbfc.io.formats.names import stem_of

_KINDS_BY_ENDING = {
    "ph": Kind.PHASE,
    "phMag": Kind.PHASE,
    "ADC": Kind.MAP,
    "fieldmaphz": Kind.MAP,
    "real": Kind.REAL,
    "imaginary": Kind.IMAGINARY,
}
# These count anywhere in a name. Both BIDS and dcm2niix call a scan without excitation noRF.
_KINDS_BY_WORD = {
    "part-phase": Kind.PHASE,
    "part-real": Kind.REAL,
    "part-imag": Kind.IMAGINARY,
    "noRF": Kind.NOISE,
}
_ENDINGS = re.compile(
    r"(?P<start>.+?)"
    r"(?:_e(?P<echo>\d{1,3}(?:\.\d+)?))?"
    r"(?P<slice>_i\d{5})?"
    rf"(?:_(?P<part>{'|'.join(_KINDS_BY_ENDING)}))?"
    r"(?P<rest>(?:_t\d+)?[a-c]?(?:_Eq_1)?)",
    re.DOTALL,
)


@dataclass(frozen=True)
class Endings:
    """A name, split into the endings that dcm2niix appends. Each is empty where it is absent.

    Attributes:
        start: What stands before the endings.
        echo: What follows ``_e``: the echo's number, or its time where DICOM has no number.
        slice: The instance number of a slice that is not parallel to the others.
        part: Such as ``ph`` or ``real``.
        rest: A trigger time, a letter that tells apart series of one name, and the like.
    """

    start: str
    echo: str = ""
    slice: str = ""
    part: str = ""
    rest: str = ""


def endings_of(path: Path) -> Endings:
    """Split a file's name into dcm2niix's endings."""
    match = _ENDINGS.fullmatch(stem_of(path))
    return Endings(**match.groupdict("")) if match else Endings("")


@cache
def _kinds_by_suffix() -> dict[str, Kind]:
    """Sort the suffixes of BIDS by kind, as far as possible by the specification's own rules."""
    rules = bids.schema().rules.files.raw
    map_rules = [
        rules.anat.parametric,
        rules.dwi.ScannerDerivatives,
        rules.fmap.parametric,
        rules.fmap.RFFieldMaps,
    ]
    maps = [suffix for rule in map_rules for suffix in rule.suffixes]
    not_mr = [*rules.pet.pet.suffixes, *rules.micr.microscopy.suffixes, "ct"]
    return {
        **dict.fromkeys([*maps, "fieldmap", "biasfield"], Kind.MAP),
        **dict.fromkeys(not_mr, Kind.NOT_MR),
        **dict.fromkeys(("phase", "phase1", "phase2", "phasediff"), Kind.PHASE),
        **dict.fromkeys(("mask", "defacemask", "dseg", "probseg"), Kind.LABELS),
        "noRF": Kind.NOISE,
        "trace": Kind.MAGNITUDE,  # The scanner derives it, but it keeps the field.
    }


def by_suffix(path: Path) -> ScanType:
    """Read the suffix of a BIDS name."""
    if not bids.is_bids_name(path):
        return ScanType()
    _, suffix = bids.parts_of(path)
    return stated_type(_kinds_by_suffix().get(suffix), f"BIDS suffix {suffix}")


def by_name(path: Path) -> ScanType:
    """Read dcm2niix's endings, and BIDS' suffix and ``part`` entity."""
    part = endings_of(path).part
    found = [stated_type(_KINDS_BY_ENDING.get(part), f"its name ends in _{part}"), by_suffix(path)]
    for word in stem_of(path).split("_"):
        found.append(stated_type(_KINDS_BY_WORD.get(word), f"its name has {word}"))
    return strongest(found)

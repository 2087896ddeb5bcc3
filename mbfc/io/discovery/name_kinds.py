"""What a file's name states about a scan's kind."""

import re
from functools import cache
from pathlib import Path

from mbfc.io.discovery import bids
from mbfc.io.discovery.kinds import Kind, ScanType, stated_type, strongest
from mbfc.io.formats.names import stem_of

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
    return stated_type(kind, f"BIDS suffix {suffix}")


def by_name(path: Path) -> ScanType:
    """Read dcm2niix's endings, and BIDS' suffix and ``part`` entity."""
    part = endings_of(path)["part"]
    found = [stated_type(_KINDS_BY_ENDING.get(part), f"its name ends in _{part}"), by_suffix(path)]
    for word in stem_of(path).split("_"):
        found.append(stated_type(_KINDS_BY_ENTITY.get(word), f"its name has {word}"))
    return strongest(found)

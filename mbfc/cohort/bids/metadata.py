"""What a derivative takes over from the raw data set: some sidecar keys, and the tables."""

import re
from functools import cache
from pathlib import Path
from typing import Any

from mbfc.io.discovery.bids import inherited, parts_of, schema
from mbfc.io.text import read_json, without_non_finite

# What later steps need of any raw sidecar. Beyond these and what BIDS asks of a suffix, nothing is
# copied, since it may identify someone.
_ACQUISITION_KEYS = (
    "Manufacturer",
    "ManufacturersModelName",
    "MagneticFieldStrength",
    "MRAcquisitionType",
    "RepetitionTime",
    "RepetitionTimeExcitation",
    "RepetitionTimePreparation",
    "VolumeTiming",
    "EchoTime",
    "InversionTime",
    "FlipAngle",
    "MTState",
    "SliceTiming",
    "SliceEncodingDirection",
    "PhaseEncodingDirection",
    "EffectiveEchoSpacing",
    "TotalReadoutTime",
    "TaskName",
    "SkullStripped",
    "SpatialReference",
    "Resolution",
)
_MRI_SECTIONS = ("mri", "anat", "qmri", "dwi", "func", "fmap", "asl")  # Of the schema's rules.
_QUOTED_WORD = re.compile(r"""["'](\w+)["']""")  # As in the selector: suffix == "bold".


def carried_metadata(scan: Path, root: Path) -> tuple[dict[str, Any], list[str]]:
    """Return the keys that the sidecar of a scan's result takes over, and warnings about them."""
    raw: dict[str, Any] = {"SkullStripped": False}
    for sidecar in inherited(scan, ".json"):
        raw |= read_json(sidecar)
    _, suffix = parts_of(scan)
    metadata, warnings = {}, []
    for key in dict.fromkeys((*_ACQUISITION_KEYS, *_required_keys(suffix, scan.parent.name))):
        if key not in raw:
            continue
        if without_non_finite(raw[key]) == raw[key]:
            metadata[key] = raw[key]
        else:
            warnings.append(
                f"{key} in its raw sidecar holds NaN or infinity, which JSON does not allow, and "
                "is left out. Mend it there."
            )
    if "IntendedFor" in metadata:
        participant = scan.relative_to(root).parts[0]
        metadata["IntendedFor"] = _pointing_at_raw(metadata["IntendedFor"], participant)
    return metadata | sources_of(scan, root), warnings


def sources_of(scan: Path, root: Path) -> dict[str, list[str]]:
    """Return the key by which a derivative's sidecar names its raw scan."""
    return {"Sources": [f"bids:raw:{scan.relative_to(root).as_posix()}"]}


def inherited_tables(scan: Path) -> dict[str, Path]:
    """Return by kind the tables that apply to a scan. Of several, the most specific one does."""
    found = {"bvals": list(inherited(scan, ".bval")), "bvecs": list(inherited(scan, ".bvec"))}
    _, suffix = parts_of(scan)
    if suffix == "asl":
        found["aslcontext"] = list(inherited(scan, ".tsv", "aslcontext"))
    return {kind: tables[-1] for kind, tables in found.items() if tables}


@cache
def _required_keys(suffix: str, data_type: str) -> tuple[str, ...]:
    """Return the keys that BIDS may require for a suffix, or for any scan in ``perf``.

    ASL cannot be quantified without its optional numbers and switches, so those count too.
    """
    names = {suffix, "perf"} if data_type == "perf" else {suffix}
    keys = []
    for section in _MRI_SECTIONS:
        for rule in schema().rules.sidecars[section].values():
            if names.isdisjoint(_QUOTED_WORD.findall(" ".join(rule.selectors))):
                continue
            for key, level in rule.fields.items():
                definition = schema().objects.metadata[key]
                is_required = getattr(level, "level", level) == "required"
                is_free_text = definition.get("type") == "string" and "enum" not in definition
                if is_required or (section == "asl" and not is_free_text):
                    keys.append(definition.name)
    return tuple(keys)


def _pointing_at_raw(targets: Any, participant: str) -> Any:
    """Make a value of ``IntendedFor`` name the same raw files from the derivatives."""
    if isinstance(targets, list):
        return [_pointing_at_raw(target, participant) for target in targets]
    if str(targets).startswith("bids:"):
        return str(targets).replace("bids::", "bids:raw:", 1)
    return f"bids:raw:{participant}/{targets}"  # The older form, from the participant's folder.

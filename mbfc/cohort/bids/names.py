"""The names of the files in a BIDS derivatives data set, and those that BIDS does not define."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mbfc.cohort.bids.raw import ANATOMICAL
from mbfc.io.discovery.bids import parts_of, schema
from mbfc.io.formats.names import stem_of

_ALWAYS_IGNORED = ("*.html", "*_biasfield.*")
_PATTERN_CHARACTERS = re.compile(r"[][*?\\]")


def derived_name(name: Path, kind: str) -> Path:
    """Return the path of one kind of output, for the scan at ``name`` below the raw data set."""
    entities, suffix = parts_of(name)
    if kind == "corrected":
        ending = f"biascorr_{suffix}"
    elif kind == "mask":
        ending = f"foreground{suffix}_mask"
    elif kind == "memberships":
        ending = f"classes{suffix}_probseg"
    elif suffix in ANATOMICAL:
        ending = f"biasfield_{suffix}"
    else:  # A field is one volume, which BIDS does not allow under a suffix such as dwi or bold.
        ending = f"{suffix}_biasfield"
    # A name has one desc entity, so one that the scan has already is continued.
    description = "".join(
        entity.removeprefix("desc-") for entity in entities if entity.startswith("desc-")
    )
    other_entities = [entity for entity in entities if not entity.startswith("desc-")]
    return name.with_name("_".join([*other_entities, f"desc-{description}{ending}.nii.gz"]))


def sidecar_of(path: Path) -> Path:
    """Return the JSON file that goes with an image."""
    return path.with_name(stem_of(path) + ".json")


def table_names(scan: Path) -> dict[str, str]:
    """Return by kind the name that the copy of each of a scan's tables has.

    BIDS allows no ``desc`` entity on them. Under the raw name, the result inherits them in turn.
    """
    names = {"bvals": stem_of(scan) + ".bval", "bvecs": stem_of(scan) + ".bvec"}
    entities, suffix = parts_of(scan)
    if suffix == "asl":
        allowed_keys = _entity_keys(schema().rules.files.raw.perf.aslcontext)
        allowed = [entity for entity in entities if _key_of(entity) in allowed_keys]
        names["aslcontext"] = "_".join([*allowed, "aslcontext.tsv"])
    return names


def ignore_patterns(output: Path, images: Iterable[Path], summaries: Iterable[Path]) -> list[str]:
    """Return the lines that the output's ``.bidsignore`` needs, for what BIDS does not define.

    Args:
        output: The derivatives data set.
        images: The images that are written, there or elsewhere.
        summaries: The report and the table.
    """
    patterns = set()
    for path in images:
        if _is_undefined(path) and output in path.parents:
            description_and_suffix = stem_of(path).split("_")[-2:]
            patterns.add(f"*_{'_'.join(description_and_suffix)}.*")
    for path in map(Path.resolve, summaries):
        if output.resolve() in path.parents and path.suffix != ".html":
            name = path.relative_to(output.resolve()).as_posix()
            patterns.add("/" + _PATTERN_CHARACTERS.sub(r"\\\g<0>", name))
    return [*_ALWAYS_IGNORED, *sorted(patterns)]


def _is_undefined(path: Path) -> bool:
    """Say whether this is a mask or a map of classes under a name that BIDS does not define."""
    entities, suffix = parts_of(path)
    if suffix not in ("mask", "probseg"):
        return False
    keys = {_key_of(entity) for entity in entities}
    for rule in schema().rules.files.deriv.imaging.values():
        applies = suffix in rule.suffixes and path.parent.name in rule.datatypes
        if applies and keys <= _entity_keys(rule):
            return False
    return True


def _key_of(entity: str) -> str:
    return entity.partition("-")[0]


def _entity_keys(rule: Any) -> set[str]:
    """Return the keys, such as ``sub`` and ``acq``, that a rule of the schema allows in a name."""
    return {schema().objects.entities[entity].name for entity in rule.entities}

"""The names, sidecars and tables of a BIDS derivatives data set."""

import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import quote

from mbfc import __version__
from mbfc.cohort.bids.raw import ANATOMICAL
from mbfc.errors import MbfcError, require
from mbfc.io.discovery.bids import DESCRIPTION, inherited, is_root, parts_of, schema
from mbfc.io.formats.names import stem_of
from mbfc.io.text import read_json, read_text

# What later steps need of any raw sidecar. Beyond these and what BIDS asks of a suffix, nothing is
# copied, since it may identify someone.
_ACQUISITION = (
    *("Manufacturer", "ManufacturersModelName", "MagneticFieldStrength", "MRAcquisitionType"),
    *("RepetitionTime", "RepetitionTimeExcitation", "RepetitionTimePreparation", "VolumeTiming"),
    *("EchoTime", "InversionTime", "FlipAngle", "MTState", "SliceTiming", "SliceEncodingDirection"),
    *("PhaseEncodingDirection", "EffectiveEchoSpacing", "TotalReadoutTime", "TaskName"),
    *("SkullStripped", "SpatialReference", "Resolution"),
)
_README = """Scans whose bias field was removed by mbfc, named desc-biascorr.

The JSON file beside each scan records the method, its settings, the strength of the field and any
warnings. dataset_description.json links to the raw data set.
"""


def derived_name(path: Path, root: Path, kind: str) -> Path:
    """Return the path of one kind of output, below the output folder."""
    entities, suffix = parts_of(path)
    earlier = "".join(e.removeprefix("desc-") for e in entities if e.startswith("desc-"))
    ending = {
        "corrected": f"biascorr_{suffix}",
        # A field is one volume, which BIDS does not allow under a suffix such as dwi or bold.
        "field": f"biasfield_{suffix}" if suffix in ANATOMICAL else f"{suffix}_biasfield",
        "mask": f"foreground{suffix}_mask",
        "memberships": f"classes{suffix}_probseg",
    }[kind]
    kept = [entity for entity in entities if not entity.startswith("desc-")]
    return path.relative_to(root).with_name("_".join([*kept, f"desc-{earlier}{ending}.nii.gz"]))


def sidecar_of(path: Path) -> Path:
    """Return the JSON file that goes with an output."""
    return path.with_name(stem_of(path) + ".json")


def _required_keys(path: Path) -> list[str]:
    """Return the keys that BIDS may require for a scan's suffix or data type.

    ASL cannot be quantified without its optional numbers and switches, so those count too.
    """
    names = {parts_of(path)[1]} | ({"perf"} if path.parent.name == "perf" else set())
    keys = []
    for section in ("mri", "anat", "qmri", "dwi", "func", "fmap", "asl"):
        for rule in schema().rules.sidecars[section].values():
            if names & set(re.findall(r"""["'](\w+)["']""", " ".join(rule.selectors))):
                for key, level in rule.fields.items():
                    definition = schema().objects.metadata[key]
                    required = getattr(level, "level", level) == "required"
                    is_text = definition.get("type") == "string" and "enum" not in definition
                    keys += [definition.name] * (required or (section == "asl" and not is_text))
    return keys


def _in_raw(targets: Any, path: Path, root: Path) -> Any:
    """Make ``IntendedFor`` name the same raw files from the derivatives."""
    if isinstance(targets, list):
        return [_in_raw(target, path, root) for target in targets]
    if str(targets).startswith("bids:"):
        return str(targets).replace("bids::", "bids:raw:", 1)
    return f"bids:raw:{path.relative_to(root).parts[0]}/{targets}"


def job_details(path: Path, root: Path, outputs: dict[str, Path]) -> dict[str, Any]:
    """Return a job's ``sidecar``, ``metadata``, ``texts`` and ``guides``, or its ``error``."""
    raw: dict[str, Any] = {"SkullStripped": False}
    texts, guides = {}, {}
    try:
        for sidecar in inherited(path, ".json"):
            raw |= read_json(sidecar)
        for kind, (name, tables) in _tables(path).items():
            for table in tables[-1:]:
                text = texts[outputs["corrected"].with_name(name)] = read_text(table)
                require(text.strip(), f"{table}: it is empty. Fetch it, or convert the scan again.")
                guides[kind] = table
    except MbfcError as error:
        return {"sidecar": sidecar_of(outputs["corrected"]), "error": str(error)}
    sources = {"Sources": [f"bids:raw:{path.relative_to(root).as_posix()}"]}
    for kind in outputs.keys() - {"corrected"}:
        texts[sidecar_of(outputs[kind])] = _json({"SkullStripped": False, **sources})
    metadata = {key: raw[key] for key in (*_ACQUISITION, *_required_keys(path)) if key in raw}
    if "IntendedFor" in metadata:
        metadata["IntendedFor"] = _in_raw(metadata["IntendedFor"], path, root)
    return {
        "sidecar": sidecar_of(outputs["corrected"]),
        "metadata": metadata | sources,
        "texts": texts,
        "guides": guides,
    }


def _tables(path: Path) -> dict[str, tuple[str, list[Path]]]:
    """Return by kind the name of a table's copy, and the tables that the scan inherits.

    BIDS allows no ``desc`` entity on them. Under the raw name, the result inherits them in turn.
    """
    tables = {
        kind: (stem_of(path) + extension, list(inherited(path, extension)))
        for kind, extension in (("bvals", ".bval"), ("bvecs", ".bvec"))
    }
    entities, suffix = parts_of(path)
    if suffix == "asl":
        allowed = _entity_keys(schema().rules.files.raw.perf.aslcontext)
        kept = [entity for entity in entities if entity.partition("-")[0] in allowed]
        found = list(inherited(path, ".tsv", "aslcontext"))
        tables["aslcontext"] = ("_".join([*kept, "aslcontext.tsv"]), found)
    return tables


def _entity_keys(rule: Any) -> set[str]:
    return {schema().objects.entities[entity].name for entity in rule.entities}


def _is_undefined(path: Path) -> bool:
    """Say whether this is a mask or a map of classes under a name that BIDS does not define."""
    entities, suffix = parts_of(path)
    keys = {entity.partition("-")[0] for entity in entities}
    return suffix in ("mask", "probseg") and not any(
        suffix in rule.suffixes
        and path.parent.name in rule.datatypes
        and keys <= _entity_keys(rule)
        for rule in schema().rules.files.deriv.imaging.values()
    )


def ignore_patterns(output: Path, written: Iterable[Path], summaries: Iterable[Path]) -> list[str]:
    """Return the lines that the output's ``.bidsignore`` needs, for what BIDS does not define.

    Args:
        output: The derivatives data set.
        written: The images.
        summaries: The report and the table.
    """
    patterns = {
        f"*_{'_'.join(stem_of(path).split('_')[-2:])}.*"
        for path in written
        if output in path.parents and _is_undefined(path)
    }
    for path in map(Path.resolve, summaries):
        if output.resolve() in path.parents and path.suffix != ".html":
            name = path.relative_to(output.resolve()).as_posix()
            patterns.add("/" + re.sub(r"[][*?\\]", r"\\\g<0>", name))
    return ["*.html", "*_biasfield.*", *sorted(patterns)]


def dataset_files(root: Path, output: Path, overwrite: bool) -> dict[Path, str]:
    """Return the top-level files of a derivatives data set, which are the same for every run."""
    require(
        output.resolve() != root.resolve(),
        f"{output}: this is the raw data set. Write to a folder such as "
        f"{root / 'derivatives/mbfc'}.",
    )
    name = read_json(root / DESCRIPTION).get("Name", "A data set")
    if is_root(output) and not overwrite:
        require(
            "mbfc" in str(read_json(output / DESCRIPTION).get("GeneratedBy")),
            f"{output}: this is another data set. Choose a new folder, or pass --overwrite.",
        )
    description = {
        "Name": f"{name}, with the bias field removed",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "mbfc", "Version": __version__}],
        "DatasetLinks": {"raw": quote(Path(os.path.relpath(root, output)).as_posix())},
    }
    readme = {} if (output / "README").exists() else {output / "README": _README}
    return {output / DESCRIPTION: _json(description)} | readme


def _json(content: dict[str, Any]) -> str:
    return json.dumps(content, indent=2) + "\n"

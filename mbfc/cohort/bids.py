"""BIDS in, and a derivatives data set out."""

import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from mbfc import __version__
from mbfc.errors import MbfcError, require
from mbfc.io.formats import NIFTI, stem_of, suffix_of
from mbfc.io.text import read_json, read_text

ANATOMICAL = ("T1w", "T2w", "PDw", "FLAIR", "T2starw", "PDT2", "inplaneT1", "inplaneT2", "angio")
_DESCRIPTION = "dataset_description.json"
# What later steps need of a raw sidecar. Nothing else is copied, since it may identify someone.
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


def is_root(path: Path) -> bool:
    """Say whether a folder is a BIDS data set."""
    return (path / _DESCRIPTION).is_file()


def _parts(path: Path) -> tuple[list[str], str]:
    """Split a name into its ``key-value`` entities and its suffix."""
    *entities, suffix = path.name.partition(".")[0].split("_")
    return entities, suffix


def find_scans(root: Path, participants: Sequence[str], suffixes: Sequence[str]) -> list[Path]:
    """Return the magnitude images of the chosen participants and suffixes."""
    subjects = {path.name: path for path in sorted(root.glob("sub-*")) if path.is_dir()}
    chosen = list(dict.fromkeys("sub-" + label.removeprefix("sub-") for label in participants))
    for name in chosen:
        require(name in subjects, f"{root}: there is no {name}. Check the --participant labels.")
    images = [
        path
        for name in chosen or subjects
        for path in sorted(subjects[name].rglob("sub-*"))
        if suffix_of(path) in NIFTI
        and not {"part-phase", "part-real", "part-imag"} & set(_parts(path)[0])
    ]
    present = sorted({_parts(path)[1] for path in images})
    wanted = set(suffixes or ANATOMICAL)
    absent = wanted - set(present)
    require(
        not absent if suffixes else absent != wanted,
        f"{root}: there is no {' or '.join(sorted(absent))} scan. "
        f"Choose --suffix from: {', '.join(present) or 'nothing, as it holds no NIfTI file'}.",
    )
    return [path for path in images if _parts(path)[1] in wanted]


def derived_name(path: Path, root: Path, kind: str) -> Path:
    """Return the path of one kind of output, below the output folder."""
    entities, suffix = _parts(path)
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


def _inherited(path: Path, root: Path, extension: str) -> Iterator[Path]:
    """Yield the files that apply to a scan by BIDS' inheritance, the most specific last."""
    entities, suffix = _parts(path)
    for folder in reversed(path.relative_to(root).parents):
        candidates = sorted(
            (root / folder).glob(f"*{suffix}{extension}"), key=lambda p: len(p.name)
        )
        yield from (
            p for p in candidates if _parts(p)[1] == suffix and set(_parts(p)[0]) <= set(entities)
        )


def job_details(path: Path, root: Path, outputs: dict[str, Path]) -> dict[str, Any]:
    """Return a job's ``sidecar``, ``metadata``, ``texts`` and ``guides``, or its ``error``."""

    def beside(kind: str, extension: str) -> Path:
        return outputs[kind].with_name(stem_of(outputs[kind]) + extension)

    raw: dict[str, Any] = {"SkullStripped": False}
    texts, guides = {}, {}
    try:
        for sidecar in _inherited(path, root, ".json"):
            raw |= read_json(sidecar)
        for extension in (".bval", ".bvec"):
            for table in _inherited(path, root, extension):
                # BIDS allows no desc entity on these. Under the raw name, the result inherits them.
                texts[outputs["corrected"].with_name(stem_of(path) + extension)] = read_text(table)
                guides[extension[1:] + "s"] = table
    except MbfcError as error:
        return {"sidecar": beside("corrected", ".json"), "error": str(error)}
    sources = {"Sources": [f"bids:raw:{path.relative_to(root).as_posix()}"]}
    for kind in outputs.keys() - {"corrected"}:
        texts[beside(kind, ".json")] = _json({"SkullStripped": False, **sources})
    metadata = {key: raw[key] for key in _ACQUISITION if key in raw} | sources
    return {
        "sidecar": beside("corrected", ".json"),
        "metadata": metadata,
        "texts": texts,
        "guides": guides,
    }


def dataset_files(root: Path, output: Path, overwrite: bool) -> dict[Path, str]:
    """Return the top-level files of the derivatives data set."""
    require(
        output.resolve() != root.resolve(),
        f"{output}: this is the raw data set. Write to a folder such as "
        f"{root / 'derivatives/mbfc'}.",
    )
    name = read_json(root / _DESCRIPTION).get("Name", "A data set")
    if is_root(output) and not overwrite:
        require(
            "mbfc" in str(read_json(output / _DESCRIPTION).get("GeneratedBy")),
            f"{output}: this is another data set. Choose a new folder, or pass --overwrite.",
        )
    description = {
        "Name": f"{name}, with the bias field removed",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "mbfc", "Version": __version__}],
        "DatasetLinks": {"raw": quote(Path(os.path.relpath(root, output)).as_posix())},
    }
    extras = {output / "README": _README, output / ".bidsignore": "*.html\n*_biasfield.*\n"}
    return {output / _DESCRIPTION: _json(description)} | {
        p: t for p, t in extras.items() if not p.exists()
    }


def _json(content: dict[str, Any]) -> str:
    return json.dumps(content, indent=2) + "\n"

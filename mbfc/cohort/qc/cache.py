"""A hidden file beside each sidecar, so that a resumed run inspects no unchanged scan again.

The sidecar itself is left alone, since the group level of the BIDS App changes no result. Nothing
depends on the hidden file: one that is missing, damaged or out of date is made again.
"""

import json
import os
from base64 import b64decode, b64encode
from contextlib import suppress
from dataclasses import asdict
from hashlib import sha256
from pathlib import Path
from typing import Any

from mbfc import __version__
from mbfc.cohort.qc.inspection import Inspection
from mbfc.cohort.qc.measures import Measures
from mbfc.cohort.qc.pictures import Pictures
from mbfc.errors import MbfcError
from mbfc.io.staging import Staging
from mbfc.io.text import read_json

_FORMAT_VERSION = 2  # Raise it when a measure or a picture changes within a release.


def path_of(sidecar: Path) -> Path:
    """Return the hidden file that goes with a sidecar.

    Its name holds nothing of the scan's, so that no script's pattern such as ``*.nii*`` finds it.
    """
    return sidecar.with_name(f".mbfc-qc-{sha256(os.fsencode(sidecar.name)).hexdigest()[:16]}")


def load(sidecar: Path, record: dict[str, Any], *, pictures: bool) -> Inspection | None:
    """Return the stored inspection of a result, or ``None`` if it must be inspected again.

    Args:
        sidecar: The path of the result's sidecar.
        record: What that holds.
        pictures: Whether an inspection without pictures is of no use.
    """
    try:
        stored = read_json(path_of(sidecar))
        if stored["key"] != _key(record) or (pictures and stored["pictures"] is None):
            return None
        return Inspection(
            shape=tuple(int(length) for length in stored["shape"]),
            voxel_mm=tuple(float(size) for size in stored["voxel_mm"]),
            measures=Measures(
                **{name: float(stored["measures"][name]) for name in stored["measures"]}
            ),
            pictures=_decoded(stored["pictures"]) if pictures else None,
        )
    except (MbfcError, LookupError, TypeError, ValueError):
        return None


def store(sidecar: Path, record: dict[str, Any], inspection: Inspection) -> None:
    """Keep the inspection of the result that ``record`` describes, if the folder allows it."""
    content = {
        "key": _key(record),
        "shape": inspection.shape,
        "voxel_mm": inspection.voxel_mm,
        "measures": asdict(inspection.measures),
        "pictures": _encoded(inspection.pictures) if inspection.pictures else None,
    }
    # Someone else's results may be reviewed without leave to write.
    with suppress(MbfcError), Staging() as staging:
        staging.path(path_of(sidecar)).write_text(json.dumps(content), encoding="utf-8")


def _key(record: dict[str, Any]) -> str:
    """Return a hash of all that an inspection depends on, which includes any saved mask."""
    parts = [_FORMAT_VERSION, __version__, record["inputs_sha256"], record["outputs"]]
    return sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def _encoded(pictures: Pictures) -> dict[str, Any]:
    files = {name: b64encode(content).decode() for name, content in pictures.files.items()}
    return {"files": files, "histograms": pictures.histograms}


def _decoded(stored: dict[str, Any]) -> Pictures:
    files = {name: b64decode(stored["files"][name], validate=True) for name in Pictures.NAMES}
    histograms = [[int(height) for height in heights] for heights in stored["histograms"]]
    return Pictures(files, histograms)

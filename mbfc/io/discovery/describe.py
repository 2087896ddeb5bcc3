"""The scans that files hold, from their names, sidecars and headers."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mbfc.errors import MbfcError
from mbfc.io.discovery import bids, header_kinds, kinds, name_kinds
from mbfc.io.discovery.acquisitions import PERFUSION, origin_of
from mbfc.io.discovery.entry import Entry
from mbfc.io.formats import names
from mbfc.io.formats.detached import read_header
from mbfc.io.formats.dicom.detect import is_dicom
from mbfc.io.gradients import bval_file, has_table
from mbfc.io.text import check_link, read_json


def sidecar_files(path: Path) -> list[Path]:
    """Return the JSON files that describe a scan, the most specific last."""
    return list(bids.inherited(path, ".json")) or names.files_beside(path, ".json")[:1]


def describe(path: Path) -> Entry:
    """Say what a file other than DICOM is. Of damage to the file itself, its reader will tell."""
    sidecar: dict[str, Any] = {}
    warnings, error = [], ""
    for file in sidecar_files(path):
        try:
            check_link(file)
        except MbfcError as failure:
            error = str(failure)
        try:
            sidecar |= read_json(file, errors="replace")  # All that counts here is ASCII.
        except MbfcError:
            warnings = [
                "its .json sidecar is no valid JSON object, so what that says of the scan's kind "
                "is not known. Mend it."
            ]
    keys: dict[str, Any] = {}
    with suppress(Exception):
        keys = _header_keys(path)
    return Entry(
        path,
        origin_of(path, sidecar, keys.get("grid") if bids.parts_of(path)[1] in PERFUSION else None),
        kinds.strongest(
            [name_kinds.by_name(path), header_kinds.by_keys(keys), header_kinds.by_keys(sidecar)]
        ),
        has_table(keys) and not bval_file(path),
        tuple(warnings),
        error,
    )


def _header_keys(path: Path) -> dict[str, Any]:
    suffix = names.suffix_of(path)
    if not path.is_file():
        return {}
    if suffix in (*names.NRRD, *names.METAIMAGE):
        return dict(read_header(path).keys)
    if suffix in (*names.NIFTI, *names.PAIRS):
        import nibabel as nib

        image = nib.load(path)
        grid = (image.shape[:3], (image.affine.round(2) + 0).tobytes())
        return {"intent_code": image.header.get("intent_code"), "grid": grid}
    return {}


def entries_in(files: Iterable[Path]) -> list[Entry]:
    """Return the scans in these files: first those in other formats, in order, then DICOM's."""
    dicom, found = [], []
    for path in dict.fromkeys(files):
        if is_dicom(path):
            dicom.append(path)
        elif names.suffix_of(path) in names.PARREC:
            from mbfc.io.formats import parrec

            found += parrec.parts_of(describe(path))
        else:
            found.append(describe(path))
    if dicom:
        from mbfc.io.formats.dicom.series import find_series

        found += find_series(dicom)
    return found


def is_image(path: Path) -> bool:
    """Say whether a name marks an image other than DICOM. Of two files, the header counts."""
    suffix = names.suffix_of(path)
    if suffix in (".img", ".img.gz", ".rec"):
        return not names.is_present(names.files_of(path)[1])
    return suffix not in ("", *names.DICOM)

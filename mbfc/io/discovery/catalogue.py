"""The scans that files hold, from their names, sidecars and headers."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mbfc.errors import MbfcError, require
from mbfc.io.discovery import bids, kinds
from mbfc.io.discovery.acquisitions import PERFUSION, acquisitions, origin_of, shared_start
from mbfc.io.discovery.entry import Entry, Series
from mbfc.io.discovery.files_read import files_read
from mbfc.io.discovery.folders import is_companion, is_image, visible_files
from mbfc.io.discovery.kinds import Kind
from mbfc.io.formats import names
from mbfc.io.formats.detached import read_header
from mbfc.io.formats.dicom.detect import is_dicom
from mbfc.io.gradients import bval_file, has_table
from mbfc.io.text import check_link, read_json

UNKNOWN_FORMAT = (
    f"this is no format that mbfc reads. Give DICOM, PAR/REC or one of {' '.join(names.WRITABLE)}."
)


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
        kinds.strongest([kinds.by_name(path), kinds.by_keys(keys), kinds.by_keys(sidecar)]),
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


def entries_below(folder: Path, skip: tuple[Path, ...] = ()) -> tuple[list[Entry], dict[Path, str]]:
    """Return the scans below a folder, and the reasons why other files that might be are not."""
    files = visible_files(folder, skip)
    dicom = set(filter(is_dicom, files))
    images = sorted(path for path in files if path not in dicom and is_image(path))
    detached = (path for path in images if names.suffix_of(path) in (".nhdr", ".mhd"))
    voxels = {file for path in detached for file in files_read(path)[1:]}
    others = {
        path: "its name marks a mask, a label map or a field."
        for path in images
        if is_companion(path)
    }
    scans = [path for path in images if path not in others and path not in voxels]
    dicom_folders = {path.parent for path in dicom}
    for path in files:  # Without its content, a slice with no known ending cannot be recognised.
        if path.parent in dicom_folders and not names.suffix_of(path) and not path.exists():
            others[path] = "it is a link to nothing. If it is a DICOM slice, fetch it."
    return entries_in([*scans, *(path for path in files if path in dicom)]), others


def only_entry(path: Path) -> tuple[Entry, list[Entry]]:
    """Return the one scan that a file or a DICOM folder stands for, and the parts beside it.

    Of a series with several parts, that is the magnitude.
    """
    require(path.is_dir() or names.suffix_of(path) or is_dicom(path), UNKNOWN_FORMAT)
    found = entries_in(files_read(path) if path.is_dir() else [path])
    for entry in found:
        require(not entry.error, entry.error)
    require(found, "it holds no DICOM image. Give a scan, or a folder as the output.")
    magnitudes = [entry for entry in found if entry.scan_type.kind is Kind.MAGNITUDE]
    if len(found) == 1:
        return found[0], []
    parts = [entry.source for entry in found if isinstance(entry.source, Series)]
    require(
        len({entry.origin.series for entry in found}) == 1
        and len({entry.files for entry in magnitudes}) == 1,
        f"it holds {len(found)} series: "
        f"{'; '.join(f'{part.label} ({len(part.files)} files)' for part in parts)}. "
        "Give a folder as the output.",
    )
    return _stacked(magnitudes), [entry for entry in found if entry not in magnitudes]


def scan_type_of(path: Path) -> kinds.ScanType:
    """Say what a file or a DICOM folder is, for voxels that another reader took from it.

    If any part of it is a magnitude, they are taken for that.
    """
    natures = []
    for file in filter(is_dicom, sorted(path.iterdir())) if path.is_dir() else [path]:
        natures += [entry.scan_type for entry in entries_in([file]) if not entry.error]
        if kinds.ScanType() in natures:
            return kinds.ScanType()
    return kinds.strongest(natures)


def _stacked(echoes: Sequence[Entry]) -> Entry:
    """Take the echoes that one file holds for the volumes of one scan."""
    parts = [entry.source for entry in echoes if isinstance(entry.source, Series)]
    if len(parts) == 1:
        return echoes[0]
    frames = tuple(
        tuple(sorted(index for chosen in choices for index in chosen))
        for choices in zip(*(part.frames for part in parts), strict=True)
    )
    note = (
        f"its volumes are {len(parts)} echoes, not time points. A folder as the output gives a "
        "file for each."
    )
    return replace(echoes[0], source=replace(parts[0], frames=frames), warnings=(note,))


def acquisition_beside(path: Path) -> list[Entry]:
    """Return the files whose names and folder put them into a file's acquisition, and itself."""
    start = shared_start(path)
    listed = sorted(name for name in os.listdir(path.parent) if name.startswith(start))  # noqa: PTH208
    own, related = origin_of(path, {}), []
    for other in filter(is_image, map(path.with_name, listed)):
        origin = origin_of(other, {})
        if (origin.first_echo or origin.series) == (own.first_echo or own.series):
            related.append(other)
    found = [describe(other) for other in related if len(related) > 1 and not is_dicom(other)]
    return next((g for g in acquisitions(found) if any(e.source == path for e in g)), [])


def partners_note(path: Path) -> list[str]:
    """Warn of correcting alone one of the several magnitudes of an acquisition."""
    group = []
    with suppress(OSError):
        group = acquisition_beside(path) if path.is_file() else []
    count = sum(entry.scan_type.kind is Kind.MAGNITUDE for entry in group)
    note = (
        f"it is one of {count} files of an acquisition, but gets a field of its own. Correct them "
        "together to keep their ratios."
    )
    return [note] * (count > 1)

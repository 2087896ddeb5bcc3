"""Accounting for an input folder: whatever may hold a scan is found, skipped or failed."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mbfc.errors import require
from mbfc.io.discovery.companions import COMPANION_REASON, is_companion, tag_of
from mbfc.io.discovery.describe import entries_of_formats, is_foreign_par, is_image
from mbfc.io.discovery.entry import Entry
from mbfc.io.discovery.files_read import files_read
from mbfc.io.discovery.listing import list_folder, visible_files
from mbfc.io.discovery.unread_formats import may_hold_scan, reason_not_read
from mbfc.io.formats import names
from mbfc.io.formats.dicom.detect import access_error, dicom_among, is_dicom

_BROKEN_LINK = "it is a link to nothing. If it is a DICOM slice or a folder, fetch it."
_NOT_PARREC = "it is not Philips' PAR/REC, or its PAR header is missing."
_UNUSED_DICOM = "it is DICOM with no image, such as a report or a spectrum, or a copy of a slice."


@dataclass(frozen=True)
class Survey:
    """What a folder holds.

    Attributes:
        entries: The scans.
        skipped: Files that are or may be scans but are left out, each with its reason.
        failed: Files and folders that cannot be read, each with an error that names it.
    """

    entries: list[Entry]
    skipped: dict[Path, str]
    failed: dict[Path, str]


def survey_folder(folder: Path, skip: Sequence[Path] = ()) -> Survey:
    """Account for the files below a folder, except hidden ones and the folders to ``skip``."""
    listing = list_folder(folder, skip)
    dicom_files = dicom_among(listing.files)
    other_files = sorted(set(listing.files) - set(dicom_files))
    data_files = _data_files_of_headers(other_files)

    scans, skipped, failed = [], {}, dict(listing.failed)
    for path in other_files:
        if path in data_files:
            continue
        if is_image(path):
            if is_companion(path):
                skipped[path] = COMPANION_REASON
            else:
                scans.append(path)
        elif is_foreign_par(path):
            skipped[path] = _NOT_PARREC
        elif may_hold_scan(path) and names.suffix_of(path) not in names.DATA_FILES:
            reason = reason_not_read(path)
            error = access_error(path)
            if reason:
                skipped[path] = reason
            elif error:
                failed[path] = error
            elif not path.exists():
                skipped[path] = _BROKEN_LINK
    entries = entries_of_formats(scans, dicom_files)
    return Survey(entries, skipped | unused_dicom(dicom_files, entries), failed)


def unused_dicom(files: Sequence[Path], entries: Sequence[Entry]) -> dict[Path, str]:
    """Return a reason to skip the files that are part of no scan, which only DICOM's can be.

    An export may hold hundreds of them, so the first of each folder stands for the others.
    """
    used = {file for entry in entries for file in entry.files}
    unused_by_folder = defaultdict(list)
    for path in files:
        if path not in used:
            unused_by_folder[path.parent].append(path)
    reasons = {}
    for first, *others in unused_by_folder.values():
        more = f" The same holds for {len(others)} more beside it." if others else ""
        reasons[first] = _UNUSED_DICOM + more
    return reasons


def scans_in(folder: str | Path, skip: Sequence[Path] = (), tag: str | None = None) -> list[Path]:
    """Return the image files below a folder, for training and scoring, which take no DICOM.

    Args:
        folder: It is an error if this holds none, or if part of it cannot be read.
        skip: Folders to leave out.
        tag: Return the companions with this tag, such as ``labels``, in place of the scans.
    """
    folder = Path(str(folder))
    require(folder.is_dir(), f"{folder}: no such folder. Check the path.")
    found = []
    for path in visible_files(folder, skip):
        is_wanted = tag_of(path) == tag if tag else not is_companion(path)
        if is_wanted and is_image(path) and not is_dicom(path):
            found.append(path)
    wanted = f"files such as head_{tag}.nii.gz" if tag else "scans"
    require(found, f"{folder}: this folder holds no {wanted}. Check the path.")
    return found


def _data_files_of_headers(files: list[Path]) -> set[Path]:
    """Return the files in which detached headers keep their voxels or their affine."""
    headers = [path for path in files if names.suffix_of(path) in names.DETACHED_HEADERS]
    return {file for header in headers for file in files_read(header)[1:]} - set(headers)

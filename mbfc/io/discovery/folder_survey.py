"""Accounting for every file below an input folder."""

from dataclasses import dataclass
from pathlib import Path

from mbfc.errors import require
from mbfc.io.discovery.companions import is_companion, tag_of
from mbfc.io.discovery.describe import entries_in, is_image
from mbfc.io.discovery.entry import Entry
from mbfc.io.discovery.files_read import files_read
from mbfc.io.discovery.listing import visible_files
from mbfc.io.formats import names
from mbfc.io.formats.dicom.detect import is_dicom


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


def survey_folder(folder: Path, skip: tuple[Path, ...] = ()) -> Survey:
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
    return Survey(entries_in([*scans, *(path for path in files if path in dicom)]), others, {})


def scans_in(folder: str | Path, skip: tuple[Path, ...] = (), tag: str | None = None) -> list[Path]:
    """Return the scans below a folder, or the companions with that ``tag``. None is an error."""
    folder = Path(str(folder))
    require(folder.is_dir(), f"{folder}: no such folder. Check the path.")
    found = [
        path
        for path in visible_files(folder, skip)
        if is_image(path)
        and (tag_of(path) == tag if tag else not is_companion(path))
        and not is_dicom(path)
    ]
    wanted = f"files such as head_{tag}.nii.gz" if tag else "scans"
    require(found, f"{folder}: this folder holds no {wanted}. Check the path.")
    return found

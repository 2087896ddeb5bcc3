"""Finding the scans in a folder."""

import os
from collections.abc import Iterable, Sequence
from itertools import product
from pathlib import Path

from mbfc.errors import require
from mbfc.io.formats.dicom.detect import is_dicom
from mbfc.io.formats.names import DICOM, WRITABLE, files_of, is_present, stem_of, suffix_of

# What files that describe a scan are called, such as sub01_mask.nii.gz.
_COMPANION_TAGS = (
    "mask",
    "tissue",
    "labels",
    "seg",
    "dseg",
    "probseg",
    "field",
    "clean",
    "memberships",
)


def visible_files(folder: Path, skip: tuple[Path, ...] = ()) -> list[Path]:
    """List the files below a folder, except hidden ones and those in the folders to ``skip``."""
    seen = {path.resolve() for path in skip} - {folder.resolve()}
    found: list[Path] = []
    for parent, folders, names in os.walk(folder, followlinks=True):
        if Path(parent).resolve() in seen:
            folders.clear()
            continue
        seen.add(Path(parent).resolve())
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        found += [Path(parent, name) for name in sorted(names) if not name.startswith(".")]
    return found


def tag_of(path: Path) -> str:
    """Return the last word of a file's name, in lower case."""
    return stem_of(path).lower().replace("-", "_").rpartition("_")[2]


def is_companion(path: Path) -> bool:
    """Say whether a name marks a mask, a label map or a field."""
    return tag_of(path) in _COMPANION_TAGS


def companion_of(scan: Path, tags: Sequence[str], folder: Path | None = None) -> Path | None:
    """Find ``sub01_T1w_TAG`` or ``sub01_TAG`` in any format, by default beside the scan."""
    stem = stem_of(scan)
    for start in (stem, stem.rpartition("_")[0] or stem):
        for tag, suffix in product(tags, WRITABLE):
            candidate = (folder or scan.parent) / f"{start}_{tag}{suffix}"
            if is_present(candidate) and not candidate.is_dir():
                return candidate
    return None


def guide_for(place: Path, tag: str, scans: Iterable[Path]) -> Path | None:
    """Find a mask or weights in any format: ``place`` with the tag, or else without it.

    None of the ``scans`` can be its own guide.
    """
    same = (place.with_name(stem_of(place) + suffix) for suffix in WRITABLE)
    own = {file.resolve() for file in scans}
    return companion_of(place, [tag]) or next(
        (p for p in same if is_present(p) and not p.is_dir() and p.resolve() not in own), None
    )


def is_image(path: Path) -> bool:
    """Say whether a name marks an image other than DICOM. Of two files, the header counts."""
    suffix = suffix_of(path)
    if suffix in (".img", ".img.gz", ".rec"):
        return not is_present(files_of(path)[1])
    return suffix not in ("", *DICOM)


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

"""Listing folders, so that what cannot be listed is reported and nothing is listed needlessly."""

import os
import time
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from mbfc.errors import MbfcError

# The top of a drive has these folders, which only the system may read.
_SYSTEM_FOLDERS = ("lost+found", "System Volume Information", "$RECYCLE.BIN")

_NANOSECONDS = 1_000_000_000
# Two changes to a folder that are closer together than this can get the same time stamp.
_FINE_CLOCK_TICK_NS = _NANOSECONDS // 20
_COARSE_CLOCK_TICK_NS = 2 * _NANOSECONDS


@dataclass
class FolderListing:
    """What lies below a folder.

    Attributes:
        files: The files in order of their names, each folder's before those of its subfolders.
        failed: The folders that could not be listed, each with an error that names it.
    """

    files: list[Path] = field(default_factory=list)
    failed: dict[Path, str] = field(default_factory=dict)


def list_folder(folder: Path, skip: Sequence[Path] = ()) -> FolderListing:
    """List the files below a folder, except hidden ones and those in the folders to ``skip``.

    Links are followed, and a folder to which several lead is listed once. A Zarr store counts as
    one file.
    """
    if is_store(folder.name):
        return FolderListing([folder])
    listing = FolderListing()
    visited = {os.path.realpath(path) for path in skip} - {os.path.realpath(folder)}
    pending = [folder]
    while pending:
        current = pending.pop()
        real_path = os.path.realpath(current)
        if real_path in visited:
            continue
        visited.add(real_path)
        try:
            files, subfolders = _files_and_subfolders(current)
        except OSError as error:
            if current.name not in _SYSTEM_FOLDERS:
                listing.failed[current] = (
                    f"{current}: this folder cannot be read ({error.strerror}), so any scans in it "
                    "are left out. Check its owner and permissions."
                )
            continue
        listing.files += files
        pending += reversed(subfolders)
    return listing


def visible_files(folder: Path, skip: Sequence[Path] = ()) -> list[Path]:
    """Return the files of :func:`list_folder`, or raise an error if some may be missing."""
    listing = list_folder(folder, skip)
    if listing.failed:
        raise MbfcError("\n".join(listing.failed.values()))
    return listing.files


def is_store(name: str) -> bool:
    """Say whether a folder of this name is one image, in thousands of chunks."""
    return name.lower().endswith(".zarr")


def _files_and_subfolders(folder: Path) -> tuple[list[Path], list[Path]]:
    # A folder may allow listing but not entering. Only a path that leads through it shows that.
    os.lstat(f"{folder}{os.sep}{os.curdir}")
    with os.scandir(folder) as iterator:
        items = sorted(iterator, key=lambda item: item.name)
    files, subfolders = [], []
    for item in items:
        if item.name.startswith("."):
            continue
        if _may_be_folder(item) and not is_store(item.name):
            subfolders.append(folder / item.name)
        else:
            files.append(folder / item.name)
    return files, subfolders


def _may_be_folder(item: os.DirEntry[str]) -> bool:
    try:
        return item.is_dir()
    except PermissionError:  # A link into a closed folder. Trying to list it will report it.
        return True
    except OSError:  # A loop of links, which is a link to nothing.
        return False


def names_in_folder(folder: Path) -> tuple[str, ...]:
    """Return the sorted names in one folder, or none if it cannot be read.

    Every scan of a study asks for the same few folders, which may hold thousands of names. So a
    listing is remembered for as long as the folder's time stamp stays the same.
    """
    try:
        status = folder.stat()
        if _changed_just_now(status.st_mtime_ns):
            return _sorted_names(folder)
        return _remembered_names(folder.absolute(), status.st_ino, status.st_mtime_ns)
    except OSError:
        return ()


def span_of_prefix(sorted_names: Sequence[str], prefix: str) -> slice:
    """Return where the names that start with ``prefix`` lie, without looking at the others."""
    last_character = chr(0x10FFFF)
    start = bisect_left(sorted_names, prefix)
    return slice(start, bisect_left(sorted_names, prefix + last_character))


def _changed_just_now(stamp_ns: int) -> bool:
    """Say whether a further change might leave this time stamp as it is."""
    in_whole_seconds = stamp_ns % _NANOSECONDS == 0
    tick_ns = _COARSE_CLOCK_TICK_NS if in_whole_seconds else _FINE_CLOCK_TICK_NS
    return abs(time.time_ns() - stamp_ns) < tick_ns


def _sorted_names(folder: Path) -> tuple[str, ...]:
    return tuple(sorted(os.listdir(folder)))  # noqa: PTH208


@lru_cache(maxsize=256)
def _remembered_names(folder: Path, inode: int, stamp_ns: int) -> tuple[str, ...]:
    """The inode and the time stamp serve only as part of the cache's key."""
    return _sorted_names(folder)

"""Telling DICOM files from others by their content, and noticing slices that cannot be read."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from mbfc.errors import MbfcError
from mbfc.io.formats.detect import format_of
from mbfc.io.formats.names import DICOM, suffix_of

_PREAMBLE_BYTES = 128
_SIGNATURE = b"DICM"
# Without a preamble, a file starts with an attribute of group 2 or 8 that has a low number.
_FIRST_GROUPS = (b"\x02\0", b"\x08\0")
_HIGHEST_FIRST_ELEMENT = 0x1F
_STANDARD_UID_ROOT = b"1.2.840.10008."
_BYTES_TO_SEARCH = 4096
# A counter, a UID or a hexadecimal identifier in a file's name.
_NUMBER = re.compile(r"[0-9a-f]*[0-9][0-9a-f]*(?:[-.][0-9a-f]*[0-9][0-9a-f]*)*")


def is_dicom(path: Path) -> bool:
    """Judge by the content. DICOM's own endings count too, unless it is another format's."""
    if suffix_of(path) in DICOM:
        return format_of(path) is None
    try:
        if not path.is_file():
            return False
        with path.open("rb") as stream:
            start = stream.read(_BYTES_TO_SEARCH)
    except OSError:
        return False
    return start.startswith(_SIGNATURE, _PREAMBLE_BYTES) or _is_without_preamble(path, start)


def dicom_among(paths: Sequence[Path]) -> list[Path]:
    """Return the DICOM files, and the files beside them that seem to be lost slices, in order.

    A slice whose content cannot be had is known only by its name. Were it passed over, a series
    could be written without its last slices.
    """
    recognised = set(filter(is_dicom, paths))
    patterns_by_folder = defaultdict(set)
    for path in recognised:
        patterns_by_folder[path.parent].add(name_pattern(path))
    found = []
    for path in paths:
        patterns = patterns_by_folder.get(path.parent)
        if path in recognised or (patterns and _is_lost_slice(path, patterns)):
            found.append(path)
    return found


def name_pattern(path: Path) -> str:
    """Return a file's name without its numbers, which the slices of one export have in common."""
    return _NUMBER.sub("#", path.name)


def access_error(path: Path) -> str:
    """Return an error that names a file if it is there but cannot be opened, and else ``""``."""
    try:
        if path.is_file():
            path.open("rb").close()
    except OSError as error:
        return f"{path}: it cannot be read ({error.strerror}). Check its owner and permissions."
    return ""


def _is_lost_slice(path: Path, slice_patterns: set[str]) -> bool:
    is_named_like_slices = name_pattern(path) in slice_patterns
    if access_error(path):
        return is_named_like_slices or not path.suffix
    if not is_named_like_slices:
        return False
    has_content = path.exists() and path.stat().st_size > 0
    may_be_other_format = has_content and bool(suffix_of(path))
    return not may_be_other_format


def _is_without_preamble(path: Path, start: bytes) -> bool:
    """Recognise an old file. Raw voxels can start as it does, but name no series."""
    first_element = int.from_bytes(start[2:4], "little")
    if start[:2] not in _FIRST_GROUPS or first_element > _HIGHEST_FIRST_ELEMENT:
        return False
    if _STANDARD_UID_ROOT not in start:
        return False
    from mbfc.io.formats.dicom.datasets import read_dataset

    try:
        return bool(read_dataset(path, pixels=False))
    except MbfcError:
        return False

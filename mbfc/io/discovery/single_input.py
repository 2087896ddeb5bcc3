"""What one file or DICOM folder stands for, when it is given on its own."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mbfc.errors import MbfcError, require
from mbfc.io.discovery.acquisitions import acquisitions
from mbfc.io.discovery.describe import describe, entries_in, is_image
from mbfc.io.discovery.entry import Entry, Series
from mbfc.io.discovery.files_read import files_read
from mbfc.io.discovery.kinds import Kind, ScanType, strongest
from mbfc.io.discovery.listing import is_store, names_in_folder, span_of_prefix
from mbfc.io.discovery.origins import origin_of, shared_start
from mbfc.io.discovery.unread_formats import UNKNOWN_FORMAT, readable_format, reason_not_read
from mbfc.io.formats import names
from mbfc.io.formats.dicom.detect import access_error, is_dicom


def only_entry(path: Path) -> tuple[Entry, list[Entry]]:
    """Return the one scan that a file or a DICOM folder stands for, and what is left out of it.

    Of a series with several parts, that scan is the magnitude.
    """
    is_folder = path.is_dir() and not is_store(path.name)
    if not (is_folder or names.suffix_of(path) or is_dicom(path) or readable_format(path)):
        raise MbfcError(access_error(path) or reason_not_read(path) or UNKNOWN_FORMAT)
    entries = entries_in(files_read(path) if is_folder else [path])
    errors = dict.fromkeys(entry.error for entry in entries if entry.error)
    require(not errors, "\n".join(errors))
    require(entries, "it holds no DICOM image. Give a scan, or a folder as the output.")
    if len(entries) == 1:
        return entries[0], []

    magnitudes = [entry for entry in entries if entry.scan_type.kind is Kind.MAGNITUDE]
    scans = [entry for entry in entries if entry.scan_type.kind is not Kind.PICTURE]
    is_one_series = len({entry.origin.series for entry in scans}) == 1
    are_in_same_files = len({entry.files for entry in magnitudes}) == 1
    listed = "; ".join(f"{part.label} ({len(part.files)} files)" for part in _sources_of(entries))
    require(
        is_one_series and are_in_same_files,
        f"it holds {len(entries)} series: {listed}. Give a folder as the output.",
    )
    left_out = [entry for entry in entries if entry.scan_type.kind is not Kind.MAGNITUDE]
    return _echoes_as_volumes(magnitudes), left_out


def scan_type_of(path: Path) -> ScanType:
    """Say what a file or a DICOM folder is, for voxels that another reader took from it.

    If any part of it is a magnitude, they are taken for that.
    """
    files = filter(is_dicom, sorted(path.iterdir())) if path.is_dir() else [path]
    found = []
    for file in files:
        found += [entry.scan_type for entry in entries_in([file]) if not entry.error]
        if ScanType() in found:
            return ScanType()
    return strongest(found)


def acquisition_beside(path: Path) -> list[Entry]:
    """Return a file's acquisition, as far as the names in its folder show one of several files."""
    folder_names = names_in_folder(path.parent)
    candidates = folder_names[span_of_prefix(folder_names, shared_start(path))]
    family = _family_of(path)
    related = [
        other
        for other in map(path.with_name, candidates)
        if is_image(other) and _family_of(other) == family
    ]
    if len(related) < 2:
        return []
    entries = [describe(other) for other in related if not is_dicom(other)]
    for group in acquisitions(entries):
        if any(entry.source == path for entry in group):
            return group
    return []


def partners_note(path: Path) -> list[str]:
    """Return a warning if a file is corrected alone, though its acquisition has more magnitudes."""
    group = []
    with suppress(OSError):
        if path.is_file():
            group = acquisition_beside(path)
    magnitudes = [entry for entry in group if entry.scan_type.kind is Kind.MAGNITUDE]
    if len(magnitudes) < 2:
        return []
    return [
        f"it is one of {len(magnitudes)} files of an acquisition, but gets a field of its own. "
        "Correct them together to keep their ratios."
    ]


def _family_of(path: Path) -> Hashable:
    """Return what is equal for all names that may be of one acquisition."""
    origin = origin_of(path, {})
    return origin.first_echo or origin.series


def _sources_of(entries: Sequence[Entry]) -> list[Series]:
    return [entry.source for entry in entries if isinstance(entry.source, Series)]


def _echoes_as_volumes(echoes: Sequence[Entry]) -> Entry:
    """Take the echoes that lie in the same files for the volumes of one scan."""
    if len(echoes) == 1:
        return echoes[0]
    sources = _sources_of(echoes)
    frames = []
    for file_number in range(len(sources[0].files)):
        indices = [index for source in sources for index in source.frames[file_number]]
        frames.append(tuple(sorted(indices)))
    note = (
        f"its volumes are {len(sources)} echoes, not time points. A folder as the output gives a "
        "file for each."
    )
    return replace(echoes[0], source=replace(sources[0], frames=tuple(frames)), warnings=(note,))

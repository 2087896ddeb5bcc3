"""What one path stands for, when it is given on its own."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mbfc.errors import require
from mbfc.io.discovery import kinds
from mbfc.io.discovery.acquisitions import acquisitions, origin_of, shared_start
from mbfc.io.discovery.describe import describe, entries_in, is_image
from mbfc.io.discovery.entry import Entry, Series
from mbfc.io.discovery.files_read import files_read
from mbfc.io.discovery.kinds import Kind
from mbfc.io.formats import names
from mbfc.io.formats.dicom.detect import is_dicom

UNKNOWN_FORMAT = (
    f"this is no format that mbfc reads. Give DICOM, PAR/REC or one of {' '.join(names.WRITABLE)}."
)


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

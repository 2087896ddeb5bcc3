"""Sorting the frames of DICOM files into scans."""

import hashlib
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mbfc.errors import MbfcError, require
from mbfc.io.discovery.acquisitions import Origin
from mbfc.io.discovery.entry import Entry, Series
from mbfc.io.discovery.kinds import WITHOUT_FIELD, Kind, ScanType
from mbfc.io.formats.dicom.attributes import Attributes
from mbfc.io.formats.dicom.detect import holds_image, read_dataset
from mbfc.io.formats.dicom.diffusion import b_value
from mbfc.io.text import check_link

_SAME_DIRECTION = 0.01
_MOST_FRAMES = 500_000
_ENDINGS = {Kind.PHASE: "_ph", Kind.REAL: "_real", Kind.IMAGINARY: "_imaginary"}


@dataclass(frozen=True)
class _Note:
    """What sorting needs to know of a frame."""

    path: Path
    index: int
    uid: str
    title: str
    scan_type: ScanType
    echo: int
    echo_ms: float
    cosines: tuple[float, ...]
    position: tuple[float, ...]
    instance: int
    stated_slices: int
    weighted: bool
    moment: tuple[str, ...]
    identity: tuple[str, ...]
    classic: bool
    copy: int = 1


def find_series(paths: Iterable[Path]) -> list[Entry]:
    """Return the scans among DICOM files, and an entry with its error for each damaged file.

    Echoes, orientations, and magnitude, phase and other parts are separate, as in dcm2niix.
    """
    notes, damaged = list[_Note](), []
    for path in paths:
        try:
            notes += _notes_on(path)
        except MbfcError as error:
            damaged.append(Entry(path, Origin(path), error=str(error)))
    groups = defaultdict(list)
    for note in _with_echoes(_without_copies(_with_one_direction(notes))):
        part = [note.scan_type.kind.name] if note.scan_type.kind is not Kind.MAGNITUDE else ""
        key = (*map(str, (note.uid, note.echo, part, note.cosines)), note.copy)
        groups[key].append(note)
    counts: dict[str, Counter[Kind]] = defaultdict(Counter)
    for note in notes:
        counts[note.uid][note.scan_type.kind] += 1
    entries = {key: _entry(group, counts[group[0].uid]) for key, group in groups.items()}
    parts = Counter(entry.files for entry in entries.values())
    uses = Counter(_name(entry) for entry in entries.values())
    for key, entry in entries.items():
        series: Any = entry.source
        if uses[_name(entry)] > 1:
            mark = "_" + hashlib.sha256(repr(key).encode()).hexdigest()[:6]
            series = replace(series, label=series.label + mark)
        series = series if parts[entry.files] > 1 else replace(series, ending="")
        entries[key] = replace(entry, source=series)
    return [*entries.values(), *damaged]


def _name(entry: Entry) -> tuple[str, str]:
    return os.path.commonpath(entry.files), getattr(entry.source, "label", "")


def _notes_on(path: Path) -> list[_Note]:
    check_link(path)
    header = read_dataset(path, pixels=False)
    if not holds_image(header, path):
        return []
    try:
        count = int(header.get("NumberOfFrames") or 1)
        require(0 < count <= _MOST_FRAMES, f"it claims {count} frames")
        described = len(header.get("PerFrameFunctionalGroupsSequence", []))
        notes = [_note(header, path, index) for index in range(min(count, described + 1))]
        return notes + [replace(notes[-1], index=index) for index in range(len(notes), count)]
    except Exception as error:  # pydicom parses each value only when it is asked for.
        raise MbfcError(
            f"{path}: this DICOM file is damaged ({error}). Export it again."
        ) from error


def _note(header: Any, path: Path, index: int) -> _Note:
    frame = Attributes(header, index)
    moment = [header.get(key) for key in ("StudyInstanceUID", "ProtocolName", "AcquisitionTime")]
    return _Note(
        path,
        index,
        str(header.SeriesInstanceUID),
        f"series{header.get('SeriesNumber') or 0}_{header.get('SeriesDescription') or ''}",
        frame.scan_type,
        int(np.ravel(header.get("EchoNumbers") or 1)[0]),
        round(frame.number("EffectiveEchoTime") or frame.number("EchoTime") or 0, 2),
        tuple(float(value) for value in header.get("ImageOrientationPatient") or ()),
        tuple(round(float(value), 1) for value in frame.get("ImagePositionPatient", ())),
        int(header.get("InstanceNumber") or 0),
        frame.stated_slices,
        b_value(frame) > 0,
        tuple(map(str, moment)) if all(moment) else (),
        (str(header.get("SOPInstanceUID")), str(index)),
        "NumberOfFrames" not in header,
    )


def _with_one_direction(notes: Iterable[_Note]) -> Iterator[_Note]:
    """Give frames whose cosines differ only by rounding those of the first."""
    known: dict[tuple[str, int], list[tuple[float, ...]]] = defaultdict(list)
    for note in notes:
        seen = known[note.uid, len(note.cosines)]
        near = (
            other
            for other in seen
            if all(abs(a - b) < _SAME_DIRECTION for a, b in zip(other, note.cosines, strict=True))
        )
        if (first := next(near, None)) is None:
            seen.append(first := note.cosines)
        yield replace(note, cosines=tuple(round(value, 2) + 0 for value in first))


def _without_copies(notes: Iterable[_Note]) -> Iterator[_Note]:
    """Drop a slice that was copied twice. A second copy of a whole volume is a scan of its own."""
    seen = Counter[_Note]()
    for note in notes:
        same = replace(note, path=Path())
        seen[same] += 1
        if seen[same] == 1 or not note.classic:
            yield replace(note, copy=seen[same])


def _with_echoes(notes: Iterable[_Note]) -> list[_Note]:
    """Number the echoes that only their times tell apart: those at one position."""
    notes = list(notes)
    at_position, in_series = defaultdict(set), defaultdict(set)
    for note in notes:
        at_position[note.uid, note.echo, note.scan_type.kind, note.position].add(note.echo_ms)
        if note.scan_type.kind not in WITHOUT_FIELD:
            in_series[note.uid].add((note.echo, note.echo_ms))
    unnumbered = {key[0] for key, times in at_position.items() if len(times) > 1}
    numbers = {
        (uid, *echo): number
        for uid in unnumbered
        for number, echo in enumerate(sorted(in_series[uid]), start=1)
    }
    return [replace(n, echo=numbers.get((n.uid, n.echo, n.echo_ms), n.echo)) for n in notes]


def _entry(notes: list[_Note], counts: Counter[Kind]) -> Entry:
    """``counts`` are the frames of each kind in the whole series."""
    first, frames = notes[0], defaultdict(list)
    for note in notes:
        frames[note.path].append(note.index)
    kind, in_series = first.scan_type.kind, counts.total()
    ending = f"_e{first.echo}" * (first.echo != 1) + _ENDINGS.get(kind, "")
    ending += "_map" * (kind is Kind.MAP and len(counts) > 1)
    label = re.sub(r"[^A-Za-z0-9-]+", "_", notes[-1].title + ending).strip("_")[:80]
    # Numbers may start anywhere. Only with the scanner's own count do they show a loss.
    lowest = min(note.instance for note in notes)
    short = first.classic and lowest > 1 and 1 < in_series < first.stated_slices
    warning = (
        f"it has {in_series} of {first.stated_slices} images, and its instance numbers start at "
        f"{lowest}, so slices may be missing at one end."
    )
    moment = min(note.moment for note in notes)
    return Entry(
        Series(tuple(frames), label, tuple(map(tuple, frames.values())), ending),
        Origin(
            (first.uid, first.cosines, first.copy),
            (first.echo, kind),
            first.echo,
            moment=(*moment, first.cosines) if moment else None,
        ),
        first.scan_type,
        any(note.weighted for note in notes) and kind not in WITHOUT_FIELD,
        (warning,) * short,
    )

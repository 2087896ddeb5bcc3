"""Sorting the frames of DICOM files into scans.

Echoes, planes, slabs, and magnitude, phase and other parts are separate scans, as in dcm2niix.
"""

import hashlib
import os
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from math import ceil
from pathlib import Path

from mbfc.errors import MbfcError
from mbfc.io.discovery.entry import Entry, Series
from mbfc.io.discovery.kinds import MOST_NEGATIVE_SHARE, WITHOUT_FIELD, Kind, ScanType
from mbfc.io.discovery.origins import Origin
from mbfc.io.formats.dicom import slabs
from mbfc.io.formats.dicom.datasets import read_dataset
from mbfc.io.formats.dicom.detect import name_pattern
from mbfc.io.formats.dicom.frame_headers import FrameHeader, frame_headers_of
from mbfc.io.formats.dicom.frames import frames_of
from mbfc.io.formats.dicom.pixels import stored_grey

_PART_ENDINGS = {Kind.PHASE: "_ph", Kind.REAL: "_real", Kind.IMAGINARY: "_imaginary"}
# These kinds get an ending only where the series holds something else too.
_EXTRA_ENDINGS = {Kind.MAP: "_map", Kind.PICTURE: "_picture", Kind.SUBTRACTION: "_sub"}
_LONGEST_LABEL = 80
_MOST_FILES_NAMED = 5
_FRAMES_SAMPLED_FOR_SIGN = 7


@dataclass(frozen=True)
class _FoundScan:
    """The frames of one scan, and how many frames of each kind its whole series has."""

    frames: list[FrameHeader]
    kinds_in_series: Counter[Kind]


def find_series(paths: Iterable[Path]) -> list[Entry]:
    """Return the scans among DICOM files, and an entry with its error for each unreadable file.

    A scan from which such a file may be missing gets an error too.
    """
    frames_by_series = defaultdict(list)
    failures = []
    unreadable_by_folder = defaultdict(list)
    for path in paths:
        try:
            for frame in frame_headers_of(path):
                frames_by_series[frame.series_uid].append(frame)
        except MbfcError as error:
            failures.append(Entry(path, Origin(path), error=str(error)))
            unreadable_by_folder[path.parent].append(path)

    scans = []
    for frames in frames_by_series.values():
        scans += _scans_of_series(frames)
    entries = []
    for scan, source in zip(scans, _sources_of(scans), strict=True):
        entry = _entry(scan, source)
        if failures:
            entry = replace(entry, error=_lost_slices_error(scan.frames, unreadable_by_folder))
        entries.append(entry)
    return entries + failures


def _scans_of_series(frames: list[FrameHeader]) -> list[_FoundScan]:
    frames = slabs.with_one_direction(frames)
    frames = _without_copies(frames)
    frames = slabs.with_pictures_marked(frames)
    frames = slabs.with_slabs_numbered(frames)
    frames = _with_echoes_numbered(frames)
    frames_by_scan = defaultdict(list)
    for frame in frames:
        frames_by_scan[_scan_key(frame), frame.cosines].append(frame)
    kinds = Counter(frame.scan_type.kind for frame in frames)
    return [_FoundScan(frames_of_scan, kinds) for frames_of_scan in frames_by_scan.values()]


def _scan_key(frame: FrameHeader) -> tuple[object, ...]:
    """Return what tells a frame's scan from others of the same name.

    The names of outputs may hold a hash of this, so its spelling must stay as it is.
    """
    kind = frame.scan_type.kind
    part = "" if kind is Kind.MAGNITUDE else str([kind.name])
    plane = frame.cosines if frame.is_classic else ()
    key = (frame.series_uid, str(frame.echo), part, str(plane), frame.copy)
    return (*key, frame.slab) if frame.slab else key


def _without_copies(frames: Sequence[FrameHeader]) -> list[FrameHeader]:
    """Drop a slice that was copied twice. A second copy of a whole volume is a scan of its own.

    Anonymisers may give different slices one identity, so a slice's pixels must be equal too.
    """
    headers = [replace(frame, path=Path()) for frame in frames]
    frames_by_header = Counter(headers)
    copies = Counter[tuple[FrameHeader, str]]()
    kept = []
    for frame, header in zip(frames, headers, strict=True):
        may_be_copied_slice = frame.is_classic and frames_by_header[header] > 1
        content = (header, _hash_of_pixels(frame.path) if may_be_copied_slice else "")
        copies[content] += 1
        if copies[content] == 1:
            kept.append(frame)
        elif not frame.is_classic:
            kept.append(replace(frame, copy=copies[content]))
    return kept


def _hash_of_pixels(path: Path) -> str:
    """Return a text that is equal for files with equal pixels, however they are compressed."""
    try:
        stored = stored_grey(read_dataset(path, pixels=True), path)
    except Exception as error:  # It is in colour, or reading the series will name its damage.
        return str(error)
    return hashlib.sha256(stored.astype("<f8").tobytes()).hexdigest()


def _with_echoes_numbered(frames: list[FrameHeader]) -> list[FrameHeader]:
    """Number the echoes of a series anew, if only their times tell those at one position apart."""
    times_by_place = defaultdict(set)
    echoes = set()
    for frame in frames:
        if frame.scan_type.kind is not Kind.PICTURE:
            times_by_place[frame.echo, frame.scan_type.kind, frame.position].add(frame.echo_ms)
        if frame.scan_type.kind not in WITHOUT_FIELD:
            echoes.add((frame.echo, frame.echo_ms))
    if all(len(times) == 1 for times in times_by_place.values()):
        return frames
    numbers = {echo: number for number, echo in enumerate(sorted(echoes), start=1)}
    return [
        replace(frame, echo=numbers.get((frame.echo, frame.echo_ms), frame.echo))
        for frame in frames
    ]


def _sources_of(scans: Sequence[_FoundScan]) -> list[Series]:
    """Say where each scan is stored, under a name that no other has in the same folder."""
    sources = [_source(scan) for scan in scans]
    names = [(os.path.commonpath(source.files), source.label) for source in sources]
    scans_by_name = Counter(names)
    scans_by_files = Counter(source.files for source in sources)
    named = []
    for scan, source, name in zip(scans, sources, names, strict=True):
        if scans_by_name[name] > 1:
            digest = hashlib.sha256(repr(_scan_key(scan.frames[0])).encode()).hexdigest()
            source = replace(source, label=f"{source.label}_{digest[:6]}")
        if scans_by_files[source.files] == 1:
            source = replace(source, ending="")
        named.append(source)
    return named


def _source(scan: _FoundScan) -> Series:
    """Return a scan's files and frames, and name it after its series, slab, echo and part."""
    frames = scan.frames
    indices_by_file = defaultdict(list)
    for frame in frames:
        indices_by_file[frame.path].append(frame.index)
    first = frames[0]
    ending = ""
    if first.slab:
        ending += f"_stack{first.slab}"
    if first.echo != 1:
        ending += f"_e{first.echo}"
    ending += _PART_ENDINGS.get(first.scan_type.kind, "")
    if len(scan.kinds_in_series) > 1:
        ending += _EXTRA_ENDINGS.get(first.scan_type.kind, "")
    label = re.sub(r"[^A-Za-z0-9-]+", "_", frames[-1].title + ending).strip("_")
    return Series(
        files=tuple(indices_by_file),
        label=label[:_LONGEST_LABEL],
        frames=tuple(map(tuple, indices_by_file.values())),
        ending=ending,
    )


def _entry(scan: _FoundScan, source: Series) -> Entry:
    frames = scan.frames
    scan_type = frames[0].scan_type
    if scan_type.kind is Kind.MAGNITUDE and _is_signed_derivative(frames):
        scan_type = ScanType(Kind.MAP, "it is derived, and much of it is negative")
    is_weighted = any(frame.is_weighted for frame in frames)
    return Entry(
        source,
        _origin(frames),
        scan_type,
        diffusion=is_weighted and scan_type.kind not in WITHOUT_FIELD,
        warnings=_short_stack_warnings(frames, scan.kinds_in_series.total()),
    )


def _is_signed_derivative(frames: list[FrameHeader]) -> bool:
    """Say whether a scan is computed and has both signs, though it does not say what it is.

    Many derived magnitudes are stored in a signed type, so a few of the slices are looked at.
    """
    if not all(frame.is_derived and frame.can_be_negative for frame in frames):
        return False
    by_place = sorted(frames, key=lambda frame: (frame.position, frame.instance, frame.index))
    indices_by_file = defaultdict(list)
    for frame in by_place[:: ceil(len(frames) / _FRAMES_SAMPLED_FOR_SIGN)]:
        indices_by_file[frame.path].append(frame.index)
    negative_sum, positive_sum = 0.0, 0.0
    try:
        for path, indices in indices_by_file.items():
            for sampled in frames_of(read_dataset(path, pixels=True), path, indices):
                negative_sum -= float(sampled.pixels.clip(max=0).sum())
                positive_sum += float(sampled.pixels.clip(min=0).sum())
    except Exception:  # Damage fails in many ways, and reading the series will name it.
        return False
    return negative_sum > MOST_NEGATIVE_SHARE * positive_sum


def _origin(frames: list[FrameHeader]) -> Origin:
    """The scans of one slab of a series share a field, and so do those of a split run."""
    first = frames[0]
    slab = (first.cosines, first.slab)
    series: Hashable = (first.series_uid, slab, first.copy)
    if first.split_run:
        positions = frozenset(frame.position for frame in frames)
        series = (first.split_run, slab, first.size, positions)
    moment = min(frame.moment for frame in frames)
    return Origin(
        series,
        place=(first.series_uid, first.echo, first.scan_type.kind),
        echo=first.echo,
        moment=(moment, slab) if moment else None,
    )


def _short_stack_warnings(frames: list[FrameHeader], in_series: int) -> tuple[str, ...]:
    """Instance numbers may start anywhere. Only with the scanner's count do they show a loss."""
    first = frames[0]
    lowest = min(frame.instance for frame in frames)
    if not (first.is_classic and lowest > 1 and 1 < in_series < first.stated_slices):
        return ()
    return (
        f"it has {in_series} of {first.stated_slices} images, and its instance numbers start at "
        f"{lowest}, so slices may be missing at one end.",
    )


def _lost_slices_error(frames: list[FrameHeader], unreadable: dict[Path, list[Path]]) -> str:
    """Name the unreadable files that lie among a scan's files and are named like them.

    Args:
        frames: The scan.
        unreadable: The files whose series is not known, by folder.
    """
    files = {frame.path for frame in frames}
    is_whole_in_one_file = len(files) == 1 and len(frames) > 1
    if is_whole_in_one_file:
        return ""
    patterns = set(map(name_pattern, files))
    names_tell_nothing = len(patterns) > 1
    lost = []
    for folder in sorted({file.parent for file in files}):
        for path in unreadable.get(folder, []):
            if names_tell_nothing or name_pattern(path) in patterns:
                lost.append(path.name)
    if not lost:
        return ""
    listed = ", ".join(lost[:_MOST_FILES_NAMED])
    if len(lost) > _MOST_FILES_NAMED:
        listed += f" and {len(lost) - _MOST_FILES_NAMED} more"
    return (
        f"it may lack slices, because {listed} beside it cannot be read. Mend that, or move away "
        "what is no part of this series."
    )

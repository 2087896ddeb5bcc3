"""Which scans belong to one acquisition, and so have one field.

Those are the echoes and complex parts of a series, and the files of a BIDS collection. Different
sequences of a session are not: scanners normalise each in its own way.
"""

import re
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeVar

from mbfc.io.discovery import bids
from mbfc.io.discovery.kinds import COMPONENTS, Kind, ScanType
from mbfc.io.discovery.name_kinds import endings_of
from mbfc.io.formats.names import stem_of, suffix_of

_COLLECTED = re.compile(r"(flip|inv)-\d+|(mt)-(?:on|off)")
_WEIGHTING = re.compile(r"^acq-(MTw|PDw|T1w)")  # How MPM and MTS collections name their members.
PERFUSION = ("asl", "m0scan")


@dataclass(frozen=True)
class Origin:
    """Where a scan comes from.

    Attributes:
        series: Equal for the scans of one acquisition.
        place: What tells it from the others in that series.
        echo: Its echo's number, if it has one.
        first_echo: The ``series`` that its first echo has if that is named without a number.
        moment: The protocol and time, by which parts that are stored as several series meet.
    """

    series: Hashable
    place: Hashable = None
    echo: int | None = None
    first_echo: Hashable = None
    moment: Hashable = None


def origin_of(path: Path, sidecar: Mapping[str, Any], grid: Hashable = None) -> Origin:
    """Read a file's name and sidecar. ``grid`` decides whether ASL and its M0 scan share."""
    endings = endings_of(path)
    marked = endings["echo"] or endings["part"]
    words = (endings["start"] if marked else stem_of(path)).split("_")
    rest = endings["slice"] + endings["rest"] if marked else ""
    echo = endings["echo"] or str(sidecar.get("EchoNumber")).removesuffix(".0")
    is_bids, suffix, shared = bids.is_bids_name(path), words[-1], []
    for word in words:
        if match := re.fullmatch(r"echo-(\d+)", word):
            word, echo = "echo-", match[1]
        elif match := _COLLECTED.fullmatch(word):
            word = f"{match[1] or match[2]}-"
        elif is_bids and suffix in ("MPM", "MTS"):
            word = _WEIGHTING.sub("acq-", word)
        if not re.fullmatch(r"part-(mag|phase|real|imag)", word):
            shared.append(word)
    if is_bids and suffix in ("magnitude1", "magnitude2"):
        shared[-1] = "magnitude-"
    perfusion = is_bids and suffix in PERFUSION  # Flow is their ratio.
    if perfusion:
        shared[-1] = "perfusion-"
    folder, family = path.absolute().parent, suffix_of(path).removesuffix(".gz")
    plain = (folder, "_".join(shared) + rest, family, grid if perfusion else None)
    when = [sidecar.get(key) for key in ("ProtocolName", "AcquisitionTime")]
    moment = sidecar.get("SeriesInstanceUID") or (all(when) and when)
    return Origin(
        (*plain, "echoes") if endings["echo"] else plain,
        stem_of(path),
        int(echo) if re.fullmatch(r"[0-9]{1,4}", echo) else None,
        plain if endings["echo"] else None,
        (folder, str(moment)) if moment and not is_bids else None,
    )


def shared_start(path: Path) -> str:
    """Return how the names of all files of this file's acquisition start."""
    varying = r"_(?:e\d|real|imaginary|echo-|part-|acq-|flip-|inv-|mt-)|^(?:echo|part|flip|inv|mt)-"
    stem = stem_of(path).rpartition("_")[0] if bids.is_bids_name(path) else stem_of(path)
    return re.split(varying, stem, maxsplit=1)[0]


class Member(Protocol):
    """What grouping needs to know of a scan."""

    @property
    def origin(self) -> Origin: ...

    @property
    def scan_type(self) -> ScanType: ...


M = TypeVar("M", bound=Member)


def acquisitions(scans: Sequence[M]) -> list[list[M]]:
    """Sort scans into the groups that share a field. Phase and maps stand alone."""
    groups: dict[Hashable, list[M]] = defaultdict(list)
    alone = []
    for scan in scans:
        if scan.scan_type.kind in (Kind.MAGNITUDE, *COMPONENTS):
            groups[scan.origin.series].append(scan)
        else:
            alone.append([scan])
    for members in list(groups.values()):
        first_echo = members[0].origin.first_echo
        if first_echo in groups and all(scan.origin.echo != 1 for scan in members):
            members[:0] = groups.pop(first_echo)
    moments = defaultdict(list)
    for key, members in groups.items():
        if members[0].origin.moment:
            moments[members[0].origin.moment].append(key)
    for first, *others in moments.values():
        members = [scan for key in (first, *others) for scan in groups[key]]
        # Two magnitudes of one echo are two reconstructions, which may be normalised differently.
        if len({(scan.origin.echo or 1, scan.scan_type.kind) for scan in members}) == len(members):
            groups[first] += [scan for key in others for scan in groups.pop(key)]
    for members in groups.values():
        copies = len({scan.origin.place for scan in members}) == 1  # As a.nii and a.nii.gz.
        alone += [[scan] for scan in members] if copies else [members]
    position = {id(scan): index for index, scan in enumerate(scans)}
    return sorted(alone, key=lambda members: position[id(members[0])])


def has_magnitude(group: Sequence[Member]) -> bool:
    """Say whether a group holds a magnitude, or both parts from which one follows."""
    kinds = {scan.scan_type.kind for scan in group}
    return Kind.MAGNITUDE in kinds or kinds >= set(COMPONENTS)

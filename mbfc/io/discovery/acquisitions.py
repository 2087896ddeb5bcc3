"""Which scans belong to one acquisition, and so have one field.

Those are the echoes and complex parts of a series, and the files of a BIDS collection. Different
sequences of a session are not: scanners normalise each in its own way.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Protocol, TypeVar

from mbfc.io.discovery.kinds import COMPONENTS, Kind, ScanType
from mbfc.io.discovery.origins import Origin


class Member(Protocol):
    """What grouping needs to know of a scan."""

    @property
    def origin(self) -> Origin: ...

    @property
    def scan_type(self) -> ScanType: ...


AnyMember = TypeVar("AnyMember", bound=Member)


def acquisitions(scans: Sequence[AnyMember]) -> list[list[AnyMember]]:
    """Sort scans into the groups that share a field, in the order of their first members.

    A scan that is neither a magnitude nor a real or imaginary part is a group of its own.
    """
    by_series: dict[Hashable, list[AnyMember]] = defaultdict(list)
    groups = []
    for scan in scans:
        if scan.scan_type.kind in (Kind.MAGNITUDE, *COMPONENTS):
            by_series[scan.origin.series].append(scan)
        else:
            groups.append([scan])
    _join_first_echoes(by_series)
    _join_simultaneous(by_series)
    for members in by_series.values():
        are_copies = len({scan.origin.place for scan in members}) == 1  # As a.nii and a.nii.gz.
        if are_copies:
            groups += [[scan] for scan in members]
        else:
            groups.append(members)
    position = {id(scan): index for index, scan in enumerate(scans)}
    return sorted(groups, key=lambda members: position[id(members[0])])


def has_magnitude(group: Sequence[Member]) -> bool:
    """Say whether a group holds a magnitude, or both parts from which one follows."""
    kinds = {scan.scan_type.kind for scan in group}
    return Kind.MAGNITUDE in kinds or kinds >= set(COMPONENTS)


def _join_first_echoes(by_series: dict[Hashable, list[AnyMember]]) -> None:
    """Put ``gre`` in front of ``gre_e2`` and the later echoes, unless there is a ``gre_e1``."""
    for members in list(by_series.values()):
        unnumbered = members[0].origin.first_echo
        has_first_echo = any(scan.origin.echo == 1 for scan in members)
        if unnumbered in by_series and not has_first_echo:
            members[:0] = by_series.pop(unnumbered)


def _join_simultaneous(by_series: dict[Hashable, list[AnyMember]]) -> None:
    """Join the series of one protocol and time, if each holds other echoes or parts."""
    series_by_moment = defaultdict(list)
    for series, members in by_series.items():
        if members[0].origin.moment:
            series_by_moment[members[0].origin.moment].append(series)
    for simultaneous in series_by_moment.values():
        members = [scan for series in simultaneous for scan in by_series[series]]
        # Two magnitudes of one echo are two reconstructions, which may be normalised differently.
        roles = {
            (scan.origin.echo or 1, scan.origin.echo_time, scan.scan_type.kind) for scan in members
        }
        if len(roles) == len(members):
            by_series[simultaneous[0]] = members
            for series in simultaneous[1:]:
                del by_series[series]

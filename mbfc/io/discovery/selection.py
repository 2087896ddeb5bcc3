"""Which of the scans that were found are corrected, and with which others they share a field."""

from collections.abc import Collection, Hashable, Sequence
from pathlib import Path

from mbfc.io.discovery.acquisitions import acquisitions, has_magnitude
from mbfc.io.discovery.entry import Entry, Series
from mbfc.io.discovery.kinds import COMPONENTS, Kind


def select(
    entries: Sequence[Entry], named: Collection[Path] = (), share_field: bool = False
) -> tuple[list[list[Entry]], list[tuple[Entry, str]]]:
    """Return the groups that get a field each, and the scans to skip with their reasons.

    Args:
        entries: The scans.
        named: The files that the user named outright. These are never skipped, but warned of or
            refused when they are read. Beside a magnitude, though, the other parts of its series,
            pictures and noise scans count as found.
        share_field: Make one group of all.
    """
    magnitude_series = {
        entry.origin.series for entry in entries if entry.scan_type.kind is Kind.MAGNITUDE
    }
    groups, skips = [], []
    for group in acquisitions(entries):
        can_join_shared = share_field and group[0].scan_type.kind in COMPONENTS
        if has_magnitude(group) or can_join_shared:
            groups.append(group)
            continue
        for entry in group:
            # Noise that is named can take a shared field, though it must not get its own.
            takes_shared = share_field and entry.scan_type.kind is Kind.NOISE
            is_wanted = takes_shared or not _comes_along(entry, magnitude_series)
            if entry.files[0] in named and is_wanted:
                groups.append([entry])
            else:
                skips.append((entry, entry.scan_type.reason_to_skip()))
    if share_field:
        groups = _joined(groups, entries)
    return groups, skips


def _comes_along(entry: Entry, magnitude_series: set[Hashable]) -> bool:
    """Say whether a scan was named only along with a magnitude, as by a pattern in the shell."""
    if entry.scan_type.kind in (Kind.PICTURE, Kind.NOISE):
        return bool(magnitude_series)
    return isinstance(entry.source, Series) and entry.origin.series in magnitude_series


def _joined(groups: list[list[Entry]], entries: Sequence[Entry]) -> list[list[Entry]]:
    """Make one group, in the order of ``entries``. Phase stays apart, to be refused on its own."""
    phases = [group for group in groups if group[0].scan_type.kind is Kind.PHASE]
    sharing = {
        id(entry) for group in groups for entry in group if entry.scan_type.kind is not Kind.PHASE
    }
    if not sharing:
        return phases
    return [[entry for entry in entries if id(entry) in sharing], *phases]

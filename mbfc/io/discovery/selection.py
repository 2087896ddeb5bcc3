"""Which of the scans that were found are corrected, and with whom they share a field."""

from collections.abc import Collection, Sequence
from pathlib import Path

from mbfc.io.discovery.acquisitions import acquisitions, has_magnitude
from mbfc.io.discovery.entry import Entry
from mbfc.io.discovery.kinds import COMPONENTS, Kind


def select(
    entries: Sequence[Entry], named: Collection[Path] = (), share_field: bool = False
) -> tuple[list[list[Entry]], list[tuple[Entry, str]]]:
    """Return the groups that get a field each, and the scans to skip with their reasons.

    Args:
        entries: The scans.
        named: The files that the user named outright. These are never skipped, but warned of or
            refused when their turn comes. The other parts of a magnitude's series count as found.
        share_field: Make one group of all.
    """
    with_magnitude = {e.origin.series for e in entries if e.scan_type.kind is Kind.MAGNITUDE}

    def is_named(entry: Entry) -> bool:
        is_part = not isinstance(entry.source, Path) and entry.origin.series in with_magnitude
        return entry.files[0] in named and not is_part

    groups, skips = [], []
    for group in acquisitions(entries):
        if has_magnitude(group) or (share_field and group[0].scan_type.kind in COMPONENTS):
            groups.append(group)
            continue
        groups += [[entry] for entry in group if is_named(entry)]
        skips += [(e, e.scan_type.reason_to_skip()) for e in group if not is_named(e)]
    if share_field:
        chosen = {id(e) for group in groups for e in group if e.scan_type.kind is not Kind.PHASE}
        shared = [entry for entry in entries if id(entry) in chosen]
        groups = [shared] * bool(shared) + [g for g in groups if id(g[0]) not in chosen]
    return groups, skips

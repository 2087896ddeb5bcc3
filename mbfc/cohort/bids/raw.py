"""Finding the scans of a raw BIDS data set."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from mbfc.errors import MbfcError, require
from mbfc.io.discovery.bids import parts_of
from mbfc.io.discovery.kinds import Kind
from mbfc.io.discovery.listing import visible_files
from mbfc.io.discovery.name_kinds import by_suffix
from mbfc.io.formats.names import NIFTI, is_present, suffix_of
from mbfc.io.text import read_text

ANATOMICAL = ("T1w", "T2w", "PDw", "FLAIR", "T2starw", "PDT2", "inplaneT1", "inplaneT2", "angio")
IGNORE = ".bidsignore"


@dataclass(frozen=True)
class Found:
    """What a data set holds.

    Attributes:
        scans: Those with the chosen suffixes.
        named: Those of them that are no magnitudes by their suffix, which was asked for outright.
        skips: Other scans that might have been expected, and why they are left out.
        notes: What to tell the user.
    """

    scans: list[Path]
    named: set[Path]
    skips: dict[Path, str]
    notes: list[str]


def images_of(root: Path, participants: Sequence[str], sessions: Sequence[str]) -> list[Path]:
    """Return the images of these participants and sessions. No labels stand for all."""
    subjects = _chosen(root, [root], "sub", participants)
    folders = _chosen(root, subjects, "ses", sessions) if sessions else subjects
    return [
        path
        for folder in folders
        for path in sorted(visible_files(folder))
        if path.name.startswith("sub-") and suffix_of(path) in NIFTI
    ]


def _chosen(root: Path, parents: Sequence[Path], key: str, labels: Sequence[str]) -> list[Path]:
    """Return the folders ``key-label`` in ``parents``. Each label must name at least one."""
    folders = [
        path for parent in parents for path in sorted(parent.glob(f"{key}-*")) if path.is_dir()
    ]
    known = sorted({path.name.removeprefix(f"{key}-") for path in folders})
    wanted = {label.removeprefix(f"{key}-") for label in labels}
    unknown = " or ".join(f"{key}-{label}" for label in sorted(wanted - set(known)))
    among, kind = ("", "participant") if key == "sub" else (" of these participants", "session")
    require(
        not unknown,
        f"{root}: there is no {unknown}{among}. "
        + (f"The {kind} labels are: {', '.join(known)}." if known else f"No {kind} has a folder."),
    )
    return [path for path in folders if not wanted or path.name.removeprefix(f"{key}-") in wanted]


def find_scans(
    root: Path, participants: Sequence[str], sessions: Sequence[str], suffixes: Sequence[str]
) -> Found:
    """Return the images of the chosen participants, sessions and suffixes."""
    images = images_of(root, participants, sessions)
    ignored = _ignored(root, images)
    present = sorted({parts_of(path)[1] for path in images if path not in ignored})
    wanted = set(suffixes or ANATOMICAL)
    absent = wanted - set(present)
    require(
        not absent if suffixes else absent != wanted,
        f"{root}: there is no {' or '.join(sorted(absent))} scan. "
        f"Choose --suffix from: {', '.join(present) or 'nothing, as it holds no NIfTI file'}.",
    )
    scans, skips, others = [], dict[Path, str](), set()
    for path in images:
        suffix, scan_type = parts_of(path)[1], by_suffix(path)
        # ASL is not valid without its M0 scan.
        is_m0 = "asl" in wanted and (path.parent.name, suffix) == ("perf", "m0scan")
        if path in ignored:
            skips |= {path: f"{IGNORE} lists it."} if suffix in wanted else {}
        elif suffix in wanted or is_m0:
            scans.append(path)
        elif not suffixes and scan_type.kind is not Kind.MAGNITUDE:
            skips[path] = scan_type.reason_to_skip()
        elif not suffixes:
            others.add(suffix)
    named = {path for path in scans if by_suffix(path).kind is not Kind.MAGNITUDE}
    note = f"These are corrected only with --suffix: {', '.join(sorted(others))}."
    return Found(scans, named, skips, [note] * bool(others))


def _ignored(root: Path, files: Iterable[Path]) -> set[Path]:
    """Return the files that a data set's ``.bidsignore`` lists, in Git's syntax."""
    if not is_present(root / IGNORE):
        return set()
    from pathspec import GitIgnoreSpec

    lines = read_text(root / IGNORE).splitlines()
    try:
        patterns = GitIgnoreSpec.from_lines(lines)
    except (ValueError, re.error) as error:
        raise MbfcError(f"{root / IGNORE}: {error}. Mend that line.") from error
    return {path for path in files if patterns.match_file(path.relative_to(root).as_posix())}

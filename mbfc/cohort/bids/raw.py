"""Finding the scans of a raw BIDS data set."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mbfc.cohort.plan import list_reasons, skipped_outcome
from mbfc.errors import MbfcError
from mbfc.io.discovery.bids import is_bids_name, parts_of
from mbfc.io.discovery.describe import is_image
from mbfc.io.discovery.kinds import Kind
from mbfc.io.discovery.listing import list_folder
from mbfc.io.discovery.name_kinds import by_suffix
from mbfc.io.discovery.unread_formats import reason_not_read
from mbfc.io.formats.names import NIFTI, PICTURES, is_present, suffix_of
from mbfc.io.text import read_text

ANATOMICAL = ("T1w", "T2w", "PDw", "FLAIR", "T2starw", "PDT2", "inplaneT1", "inplaneT2", "angio")
IGNORE = ".bidsignore"


@dataclass
class Found:
    """What the chosen participants' folders hold.

    Attributes:
        scans: The NIfTI files with the chosen suffixes.
        named: Those of them that are no magnitudes by their suffix, which was asked for outright.
        skipped: Other scans that might have been expected, and why each is left out.
        failed: The files and folders that cannot be read, each with its error.
        notes: What to tell the user.
    """

    scans: list[Path] = field(default_factory=list)
    named: set[Path] = field(default_factory=set)
    skipped: dict[Path, str] = field(default_factory=dict)
    failed: dict[Path, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def list_participants(
    root: Path, participants: Sequence[str], sessions: Sequence[str]
) -> tuple[list[Path], dict[Path, str]]:
    """List the folders of these participants and sessions. No labels stand for all.

    Returns:
        Their files, and the error of each file or folder that cannot be read.
    """
    folders = _choose_folders(root, _labelled_folders(root, "sub"), "sub", participants)
    if sessions:
        session_folders, closed_folders = [], []
        for folder in folders:
            try:
                session_folders += _labelled_folders(folder, "ses")
            except OSError:
                closed_folders.append(folder)  # Listing it below gives the error.
        folders = _choose_folders(root, session_folders, "ses", sessions) + closed_folders
    files: list[Path] = []
    failed: dict[Path, str] = {}
    for folder in folders:
        listing = list_folder(folder)
        files += sorted(listing.files)
        failed |= listing.failed
    return files, failed


def is_bids_scan(path: Path) -> bool:
    """Say whether a file is a NIfTI image with a participant's name."""
    return path.name.startswith("sub-") and suffix_of(path) in NIFTI


def _labelled_folders(parent: Path, key: str) -> list[Path]:
    """Return the folders ``key-LABEL`` in ``parent``. A link to nothing may stand for one."""
    paths = sorted(path for path in parent.iterdir() if path.name.startswith(f"{key}-"))
    return [path for path in paths if path.is_dir() or not (path.suffix or path.exists())]


def _choose_folders(root: Path, folders: list[Path], key: str, labels: Sequence[str]) -> list[Path]:
    """Return the ``key-LABEL`` folders with these labels, each of which must name at least one."""
    if not labels:
        return folders
    prefix = f"{key}-"
    wanted = {prefix + label.removeprefix(prefix) for label in labels}
    present = {folder.name for folder in folders}
    if not wanted <= present:
        unknown = " or ".join(sorted(wanted - present))
        known = ", ".join(name.removeprefix(prefix) for name in sorted(present))
        noun = "participant" if key == "sub" else "session"
        among = "" if key == "sub" else " of these participants"
        choices = f"The {noun} labels are: {known}." if known else f"No {noun} has a folder."
        raise MbfcError(f"{root}: there is no {unknown}{among}. {choices}")
    return [folder for folder in folders if folder.name in wanted]


def find_scans(
    root: Path, participants: Sequence[str], sessions: Sequence[str], suffixes: Sequence[str]
) -> Found:
    """Return the scans of the chosen participants, sessions and suffixes, and what is left out."""
    files, failed = list_participants(root, participants, sessions)
    is_ignored = _read_ignore_file(root)
    wanted = set(suffixes or ANATOMICAL)
    found = Found(failed={path: error for path, error in failed.items() if not is_ignored(path)})
    present, not_asked_for = set(), set()
    for path in files:
        _, suffix = parts_of(path)
        # ASL is not valid without its M0 scan.
        is_m0_scan = "asl" in wanted and suffix == "m0scan" and path.parent.name == "perf"
        if not is_bids_scan(path):
            reason = _reason_to_skip_other_file(path, wanted)
            if reason and not is_ignored(path):
                found.skipped[path] = reason
            continue
        if is_ignored(path):
            if suffix in wanted:
                found.skipped[path] = f"{IGNORE} lists it."
            continue
        present.add(suffix)
        scan_type = by_suffix(path)
        if suffix in wanted or is_m0_scan:
            found.scans.append(path)
            if scan_type.kind is not Kind.MAGNITUDE:
                found.named.add(path)
        elif not suffixes and scan_type.kind is not Kind.MAGNITUDE:
            found.skipped[path] = scan_type.reason_to_skip()
        elif not suffixes:
            not_asked_for.add(suffix)

    if not found.failed:  # What is missing may lie in a folder that cannot be read.
        _check_suffixes(root, suffixes, present, found.skipped)
    if not_asked_for:
        names = ", ".join(sorted(not_asked_for))
        found.notes.append(f"These are corrected only with --suffix: {names}.")
    return found


def _reason_to_skip_other_file(path: Path, wanted: set[str]) -> str:
    """Return why a scan that is not NIfTI with a BIDS name is left out, or ``""`` for no scan."""
    if suffix_of(path) in NIFTI:
        return "its name does not start with sub-, as BIDS demands. Rename it."
    _, suffix = parts_of(path)
    if is_bids_name(path) and suffix not in wanted:
        return ""
    if not is_bids_name(path) and suffix_of(path) in PICTURES:  # A screenshot, most likely.
        return ""
    if is_image(path):
        return "only NIfTI is taken from a BIDS data set. Convert it, or name it to mbfc correct."
    return reason_not_read(path)


def _check_suffixes(
    root: Path, suffixes: Sequence[str], present: set[str], skipped: dict[Path, str]
) -> None:
    """Require each suffix that was asked for, or else any of the anatomical ones."""
    wanted = set(suffixes or ANATOMICAL)
    absent = wanted - present
    is_satisfied = not absent if suffixes else absent != wanted
    if is_satisfied:
        return
    choices = ", ".join(sorted(present)) or "nothing, as it holds no NIfTI file"
    raise MbfcError(
        f"{root}: there is no {' or '.join(sorted(absent))} scan. Choose --suffix from: {choices}."
        + list_reasons([skipped_outcome(path, path, reason) for path, reason in skipped.items()])
    )


def _read_ignore_file(root: Path) -> Callable[[Path], bool]:
    """Return a test of whether a data set's ``.bidsignore``, in Git's syntax, lists a path."""
    if not is_present(root / IGNORE):
        return lambda path: False
    from pathspec import GitIgnoreSpec

    lines = read_text(root / IGNORE).splitlines()
    try:
        patterns = GitIgnoreSpec.from_lines(lines)
    except (ValueError, re.error) as error:
        raise MbfcError(f"{root / IGNORE}: {error}. Mend that line.") from error

    def is_ignored(path: Path) -> bool:
        name = path.relative_to(root).as_posix()
        is_folder = os.path.isdir(path)  # noqa: PTH112  # Path.is_dir raises in a closed folder.
        return patterns.match_file(f"{name}/" if is_folder else name)

    return is_ignored

"""BIDS names, the files that a scan inherits, and the specification's schema."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from mbfc.io.discovery.listing import names_in_folder, span_of_prefix
from mbfc.io.formats.names import is_present

DESCRIPTION = "dataset_description.json"


@cache
def schema() -> Any:
    """Return the specification as data."""
    from bidsschematools.schema import load_schema

    return load_schema()


def is_root(path: Path) -> bool:
    """Say whether a folder is a BIDS data set."""
    return is_present(path / DESCRIPTION)


def is_bids_name(path: Path) -> bool:
    """Say whether a name starts with a subject, so that its last word is a BIDS suffix."""
    return path.name.startswith("sub-") and "_" in path.name


def parts_of(path: Path) -> tuple[list[str], str]:
    """Split a name into its ``key-value`` entities and its suffix."""
    *entities, suffix = path.name.partition(".")[0].split("_")
    return entities, suffix


def inherited(path: Path, extension: str, suffix: str | None = None) -> Iterator[Path]:
    """Yield the files that apply to a scan by BIDS' inheritance principle, the most specific last.

    Such a file lies beside the scan or in a folder above it, and has no entity that the scan lacks.

    Args:
        path: The scan. Outside a data set, it inherits nothing.
        extension: That of the wanted files.
        suffix: Theirs, by default the scan's.
    """
    if not is_bids_name(path):
        return
    entities, scan_suffix = parts_of(path)
    suffix = suffix or scan_suffix
    for folder in _folders_from_root(path):
        candidates = _names_for_subject(folder, entities[0] if entities else "sub-")
        names = [name for name in candidates if name.endswith(suffix + extension)]
        for name in sorted(names, key=lambda name: (len(name), name)):
            file_entities, file_suffix = parts_of(Path(name))
            if file_suffix == suffix and set(file_entities) <= set(entities):
                yield folder / name


def _folders_from_root(path: Path) -> list[Path]:
    """Return the folders from a data set's root down to a file's, or none outside a data set."""
    folders = []
    for level, absolute_folder in enumerate(path.absolute().parents):
        # Messages spell a folder as the user did, as far up as the user's path goes.
        folders.append(path.parents[level] if level < len(path.parents) else absolute_folder)
        if is_root(absolute_folder):
            return folders[::-1]
    return []


def _names_for_subject(folder: Path, subject: str) -> list[str]:
    """Return a folder's names without those of other subjects, of which a root has thousands."""
    names = names_in_folder(folder)
    any_subject = span_of_prefix(names, "sub-")
    this_subject = span_of_prefix(names, f"{subject}_")
    return [*names[: any_subject.start], *names[this_subject], *names[any_subject.stop :]]

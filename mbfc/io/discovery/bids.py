"""BIDS names, the files that a scan inherits, and the specification's schema."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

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
    """Yield the files that apply to a scan of a data set, the most specific last.

    Args:
        path: The scan. Outside a data set, it inherits nothing.
        extension: That of the wanted files.
        suffix: Theirs, by default the scan's.
    """
    if not is_bids_name(path):
        return
    entities, own = parts_of(path)
    suffix = suffix or own
    folders = path.absolute().parents
    depth = next((n for n, folder in enumerate(folders, start=1) if is_root(folder)), 0)
    for level in reversed(range(depth)):
        folder = path.parents[level] if level < len(path.parents) else folders[level]
        names = []
        with suppress(OSError):  # A root holds thousands of names, for which paths are too slow.
            names = [n for n in os.listdir(folder) if n.endswith(suffix + extension)]  # noqa: PTH208
        for name in sorted(names, key=lambda name: (len(name), name)):
            needs, ending = parts_of(folder / name)
            if ending == suffix and set(needs) <= set(entities):
                yield folder / name

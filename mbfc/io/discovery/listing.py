"""Listing the files of a folder."""

import os
from pathlib import Path


def visible_files(folder: Path, skip: tuple[Path, ...] = ()) -> list[Path]:
    """List the files below a folder, except hidden ones and those in the folders to ``skip``."""
    seen = {path.resolve() for path in skip} - {folder.resolve()}
    found: list[Path] = []
    for parent, folders, names in os.walk(folder, followlinks=True):
        if Path(parent).resolve() in seen:
            folders.clear()
            continue
        seen.add(Path(parent).resolve())
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        found += [Path(parent, name) for name in sorted(names) if not name.startswith(".")]
    return found

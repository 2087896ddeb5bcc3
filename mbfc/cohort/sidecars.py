"""The JSON record beside each output, which alone says what that output is and whose.

Paths appear in it only as hashes, since names can identify people. docs/studies.md lists its keys.
"""

import hashlib
import json
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mbfc import legacy
from mbfc.errors import MbfcError, require
from mbfc.io.formats.names import files_of
from mbfc.io.text import json_text, read_json, write_text

Record = dict[str, Any]

FORMAT_VERSION = 2
_READABLE_VERSIONS = (1, FORMAT_VERSION)
# A file that lacks one of these keys, or holds another type under it, is no record of mbfc's.
_REQUIRED_TYPES: dict[str, Any] = {
    "format_version": int,
    "mbfc_version": str,
    "outputs": dict,
    "field_strength": int | float,
    "warnings": list,
}
_OPTIONAL_TYPES = {"settings": dict, "inputs_sha256": dict, "earlier_outputs": list}
_BLOCK_BYTES = 1 << 20
_PATH_HASH_DIGITS = 16


def hash_files(paths: Iterable[Path]) -> str:
    """Return one SHA-256 of the contents of files. A folder stands for the files in it."""
    total = hashlib.sha256()
    for path in paths:
        files = sorted(path.iterdir()) if path.is_dir() else [path]
        for file in filter(Path.is_file, files):
            with file.open("rb") as stream:
                while block := stream.read(_BLOCK_BYTES):
                    total.update(block)
    return total.hexdigest()


def hash_output(path: Path) -> str:
    """Return the SHA-256 of an output, with its data file if it has one."""
    return hash_files(files_of(path))


def hash_text(text: str) -> str:
    """Return the SHA-256 of a file that holds ``text``."""
    return hashlib.sha256(text.encode()).hexdigest()


def hash_json(content: object) -> str:
    """Return the SHA-256 of anything that JSON can hold."""
    return hash_text(json.dumps(content, sort_keys=True))


def hash_path(path: Path, sidecar: Path) -> str:
    """Hash where an output lies as seen from its sidecar, so that both can be moved together."""
    try:
        place = os.path.relpath(path, sidecar.parent)
    except ValueError:  # Windows has no way from one drive to another.
        place = str(path.absolute())
    return hashlib.sha256(os.fsencode(place)).hexdigest()[:_PATH_HASH_DIGITS]


def output_entry(path: Path, sidecar: Path, sha256: str) -> dict[str, str]:
    """Return how a record describes the output at ``path``, whose content has that hash."""
    return {"path_hash": hash_path(path, sidecar), "sha256": sha256}


def describes(entry: Record | None, path: Path, sidecar: Path) -> bool:
    """Say whether a record's entry is that of the file at ``path``, and the file is unchanged."""
    if entry is None or entry.get("path_hash") != hash_path(path, sidecar):
        return False
    return path.exists() and entry.get("sha256") == hash_output(path)


def lists(record: Record, kind: str, path: Path, sidecar: Path) -> bool:
    """Say whether a record shows the file at ``path`` to be mbfc's own.

    It is if the record's run wrote there, whole or not, or if an earlier run left it as it is.
    """
    if record["outputs"].get(kind, {}).get("path_hash") == hash_path(path, sidecar):
        return True
    return any(describes(entry, path, sidecar) for entry in record.get("earlier_outputs", []))


def as_stored(content: Any) -> Any:
    """Return what reading gives back after writing ``content``.

    Tuples become lists. NaN and infinity, which JSON lacks, become text.
    """
    if isinstance(content, dict):
        return {key: as_stored(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [as_stored(value) for value in content]
    if isinstance(content, float) and not math.isfinite(content):
        return str(content)
    return content


def write(record: Record, path: Path) -> None:
    """Write a record as strict JSON, with the same bytes on every system."""
    write_text(path, json_text(as_stored(record)))


def read(path: Path) -> Record | None:
    """Return a record in today's format, or ``None`` if there is no file or it is not mbfc's.

    Raises:
        MbfcError: If a later release wrote it, in a format that this one does not know.
    """
    try:
        record = read_json(path)
    except MbfcError:
        return None
    if "mbfc_version" not in record:
        return None
    version = record.get("format_version")
    require(
        version in _READABLE_VERSIONS,
        f"{path}: its format version is {version}, but this mbfc reads 1 to {FORMAT_VERSION}. "
        "Upgrade mbfc, or pass --overwrite.",
    )
    if not _is_well_formed(record):
        return None
    record.setdefault("settings", {})
    record.setdefault("inputs_sha256", {})
    return legacy.upgraded_sidecar(record) if version == 1 else record


def _is_well_formed(record: Record) -> bool:
    for key, wanted in _REQUIRED_TYPES.items():
        if not isinstance(record.get(key), wanted):
            return False
    for key, wanted in _OPTIONAL_TYPES.items():
        if key in record and not isinstance(record[key], wanted):
            return False
    entries = [*record["outputs"].values(), *record.get("earlier_outputs", [])]
    return all(isinstance(entry, dict) for entry in entries)

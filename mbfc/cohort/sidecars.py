"""The JSON record beside each output. Files appear as hashes, since names can identify people."""

import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mbfc.errors import MbfcError, require
from mbfc.io.formats.names import files_of
from mbfc.io.text import read_json

FORMAT_VERSION = 1
_REQUIRED: dict[str, Any] = {
    "format_version": int,
    "mbfc_version": str,
    "outputs": dict,
    "field_strength": int | float,
    "warnings": list,
}


def digest(paths: Iterable[Path]) -> str:
    """Return the SHA-256 of the contents of files, and of the files in folders."""
    total = hashlib.sha256()
    for path in paths:
        for file in filter(Path.is_file, sorted(path.iterdir()) if path.is_dir() else [path]):
            with file.open("rb") as stream:
                while block := stream.read(1 << 20):
                    total.update(block)
    return total.hexdigest()


def digest_of_records(records: object) -> str:
    """Return the SHA-256 of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(records, sort_keys=True).encode()).hexdigest()


def _path_digest(path: Path, sidecar: Path) -> str:
    return hashlib.sha256(os.fsencode(os.path.relpath(path, sidecar.parent))).hexdigest()[:16]


def output_entry(path: Path, sidecar: Path, staged: Path | None = None) -> dict[str, str]:
    """Describe an output by its place and its content, which may still lie at ``staged``."""
    return {"path_hash": _path_digest(path, sidecar), "sha256": digest(files_of(staged or path))}


def write(record: dict[str, Any], path: Path) -> None:
    """Write a record, with the version of its format."""
    text = json.dumps({"format_version": FORMAT_VERSION, **record}, indent=2)
    path.write_text(text + "\n", encoding="utf-8")


def read(path: Path) -> dict[str, Any] | None:
    """Return a record, or ``None`` where there is no file or it is not mbfc's."""
    try:
        record = read_json(path)
    except MbfcError:
        return None
    require(
        "mbfc_version" not in record or record.get("format_version") == FORMAT_VERSION,
        f"{path}: its format version is {record.get('format_version')}, but this mbfc reads "
        f"{FORMAT_VERSION}. Upgrade mbfc, or pass --overwrite.",
    )
    whole = all(isinstance(record.get(key), kind) for key, kind in _REQUIRED.items())
    return (
        record if whole and all(isinstance(v, dict) for v in record["outputs"].values()) else None
    )


def lists(record: dict[str, Any], kind: str, path: Path, sidecar: Path) -> bool:
    """Say whether the record's run wrote to ``path``."""
    return record["outputs"].get(kind, {}).get("path_hash") == _path_digest(path, sidecar)


def matches(
    record: dict[str, Any], expected: dict[str, Any], outputs: dict[str, Path], sidecar: Path
) -> bool:
    """Say whether the record has the expected entries, and the outputs are as it describes."""
    as_stored = json.loads(json.dumps(expected))
    return all(record.get(key) == value for key, value in as_stored.items()) and all(
        path.exists() and record["outputs"].get(kind) == output_entry(path, sidecar)
        for kind, path in outputs.items()
    )

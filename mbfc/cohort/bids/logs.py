"""Why a scan of a BIDS data set failed when it last ran, noted for the group level."""

from pathlib import Path

from mbfc.cohort.bids.shared_files import put_text
from mbfc.cohort.jobs import Outcome
from mbfc.errors import MbfcError, require
from mbfc.io.staging_folders import remove_abandoned
from mbfc.io.text import json_text, read_json

FORMAT_VERSION = 1
FOLDER = "logs"


def path_of(output: Path, name: str | Path) -> Path:
    """Return where a failure is noted, for the scan at ``name`` below the raw data set."""
    return output / FOLDER / f"{name}.failed.json"


def update(output: Path, outcome: Outcome) -> None:
    """Note a failure in a file of its own, or remove the note that a success has overtaken."""
    path = path_of(output, outcome.name)
    remove_abandoned(path.parent)
    try:
        if outcome.error:
            _write_note(path, outcome.error)
        elif path.exists():
            path.unlink(missing_ok=True)
    except OSError as error:
        raise MbfcError(
            f"{path}: it cannot be changed ({error.strerror}), so the group level will not know "
            "how this scan ended. Check the folder and its free space."
        ) from error


def _write_note(path: Path, error: str) -> None:
    note = {"format_version": FORMAT_VERSION, "error": error}
    try:
        put_text(path, json_text(note))
    except MbfcError:  # A full disk often has room for an empty file, which tells of the failure.
        path.unlink(missing_ok=True)
        path.touch()


def error_of(output: Path, name: str) -> str:
    """Return why the scan at ``name`` failed when it last ran, or ``""`` if it did not."""
    path = path_of(output, name)
    if not path.exists():
        return ""
    if path.stat().st_size == 0:
        return (
            f"{name}: its last run failed, and writing failed for the note of why. Check the free "
            "space, and run the participant level again."
        )
    note = read_json(path)
    require(
        note.get("format_version") == FORMAT_VERSION and isinstance(note.get("error"), str),
        f"{path}: this mbfc reads only format version {FORMAT_VERSION} of such a note. Upgrade "
        "mbfc, or run the participant level again.",
    )
    return note["error"]

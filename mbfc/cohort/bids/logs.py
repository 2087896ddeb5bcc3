"""Why a scan of a BIDS data set failed. The participant level notes it for the group level."""

import json
from collections.abc import Sequence
from pathlib import Path

from mbfc.cohort.common_files import put_text
from mbfc.cohort.jobs import Job, Outcome
from mbfc.errors import require
from mbfc.io.text import read_json

FORMAT_VERSION = 1
FOLDER = "logs"


def path_of(output: Path, name: str | Path) -> Path:
    """Return where a failure is noted, for the scan at ``name`` below the raw data set."""
    return output / FOLDER / f"{name}.failed.json"


def update(output: Path, outcomes: Sequence[Outcome]) -> None:
    """Note each failure in a file of its own, and remove the notes that no longer hold."""
    for outcome in outcomes:
        path = path_of(output, outcome.name)
        if outcome.error:
            note = {"format_version": FORMAT_VERSION, "error": outcome.error}
            put_text(path, json.dumps(note, indent=2) + "\n")
        elif path.exists():
            path.unlink(missing_ok=True)


def error_of(output: Path, job: Job) -> str:
    """Return why the job failed when it last ran, or ``""``."""
    path = path_of(output, job.name)
    if not path.exists():
        return ""
    note = read_json(path)
    require(
        note.get("format_version") == FORMAT_VERSION and isinstance(note.get("error"), str),
        f"{path}: this mbfc reads only format version {FORMAT_VERSION} of such a note. Upgrade "
        "mbfc, or run the participant level again.",
    )
    return note["error"]

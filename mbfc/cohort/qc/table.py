"""A row for each scan, for scripts and spreadsheets."""

import csv
from collections.abc import Sequence
from pathlib import Path

from mbfc.cohort.jobs import Outcome
from mbfc.cohort.qc.quality import Verdict, judge
from mbfc.errors import require
from mbfc.io.text import inert

FORMAT_VERSION = 1
_COLUMNS = (
    *("input", "output", "status", "method", "field_strength", "robust_z", "outlier"),
    *("shape", "voxel_mm", "notes", "format_version"),
)
# The separator, and what stands for no value: in TSV that of BIDS.
_DIALECTS = {".tsv": ("\t", "n/a"), ".csv": (",", "")}


def check_name(path: Path) -> None:
    """Refuse a name that does not tell the format."""
    require(
        path.suffix.lower() in _DIALECTS,
        f"{path}: the table is written as TSV or CSV. End its name with .tsv or .csv.",
    )


def is_table(path: Path) -> bool:
    """Say whether mbfc wrote this table, and so may replace it. An added column is someone's."""
    heading = _DIALECTS[path.suffix.lower()][0].join(_COLUMNS) + "\n"
    with path.open("rb") as stream:
        return stream.read(len(heading)) == heading.encode()


def write_table(outcomes: Sequence[Outcome], path: Path) -> None:
    """Write the rows in the order of the inputs' paths, however the scans were scheduled."""
    separator, nothing = _DIALECTS[path.suffix.lower()]
    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as stream:
        writer = csv.writer(stream, delimiter=separator, lineterminator="\n")
        writer.writerow(_COLUMNS)
        for verdict in judge(sorted(outcomes, key=lambda o: (o.source, o.name))):
            writer.writerow(cell or nothing for cell in _row(verdict))


def _row(verdict: Verdict) -> list[str]:
    outcome, distance = verdict.outcome, verdict.distance
    return [
        _text(outcome.source),
        _text(outcome.output),
        verdict.state,
        _text(outcome.method),
        f"{outcome.strength:.6f}" if outcome.has_field else "",
        "" if distance is None else f"{distance:.2f}",
        "" if distance is None else str(verdict.state == "outlier").lower(),
        "x".join(map(str, outcome.shape)),
        "x".join(f"{size:.4g}" for size in outcome.voxel_mm),
        _text(" ".join(verdict.notes)),
        str(FORMAT_VERSION),
    ]


def _text(text: str) -> str:
    """Keep text in one cell of one line, and keep a spreadsheet from running it as a formula."""
    return inert(text.translate({9: r"\t", 10: r"\n", 13: r"\r"}))

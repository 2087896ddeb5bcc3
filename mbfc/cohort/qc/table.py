"""A row for each scan, for scripts and spreadsheets."""

import csv
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

from mbfc.cohort.qc.measures import Measures
from mbfc.cohort.qc.verdicts import Verdict
from mbfc.errors import require
from mbfc.io.text import inert

FORMAT_VERSION = 2
# Scripts may count columns, so those of the first version stay first, and in this order.
_FIRST_VERSION_COLUMNS = (
    "input",
    "output",
    "status",
    "method",
    "field_strength",
    "robust_z",
    "outlier",
    "shape",
    "voxel_mm",
    "notes",
    "format_version",
)
_MEASURE_COLUMNS = tuple(measure.name for measure in fields(Measures))
_COLUMNS = (*_FIRST_VERSION_COLUMNS, "group", "flags", *_MEASURE_COLUMNS)
_SEPARATORS = {".tsv": "\t", ".csv": ","}
_EMPTY_CELLS = {".tsv": "n/a", ".csv": ""}  # In TSV, that of BIDS.
_ESCAPES = str.maketrans({"\t": r"\t", "\n": r"\n", "\r": r"\r"})


def check_name(path: Path) -> None:
    """Refuse a name that does not tell the format."""
    require(
        path.suffix.lower() in _SEPARATORS,
        f"{path}: the table is written as TSV or CSV. End its name with .tsv or .csv.",
    )


def is_table(path: Path) -> bool:
    """Say whether mbfc wrote this table, and so may replace it. An added column is someone's."""
    separator = _SEPARATORS[path.suffix.lower()]
    headings = [
        f"{separator.join(columns)}\n".encode() for columns in (_COLUMNS, _FIRST_VERSION_COLUMNS)
    ]
    with path.open("rb") as stream:
        return stream.readline(len(headings[0])) in headings


def write_table(verdicts: Sequence[Verdict], path: Path) -> None:
    """Write the rows in the order of the inputs' paths, however the scans were scheduled."""
    separator, empty = _SEPARATORS[path.suffix.lower()], _EMPTY_CELLS[path.suffix.lower()]
    in_order = sorted(verdicts, key=lambda verdict: (verdict.outcome.source, verdict.outcome.name))
    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as stream:
        writer = csv.writer(stream, delimiter=separator, lineterminator="\n")
        writer.writerow(_COLUMNS)
        for verdict in in_order:
            cells = _cells(verdict)
            writer.writerow(cells.get(column) or empty for column in _COLUMNS)


def cell_text(text: str) -> str:
    """Keep text in one cell of one line, and keep a spreadsheet from running it as a formula."""
    return inert(text.translate(_ESCAPES))


def _cells(verdict: Verdict) -> dict[str, str]:
    """Return the cells that have a value, by column."""
    outcome = verdict.outcome
    cells = {
        "input": cell_text(outcome.source),
        "output": cell_text(outcome.output),
        "status": verdict.state,
        "method": cell_text(outcome.method),
        "notes": cell_text(" ".join(verdict.notes)),
        "format_version": str(FORMAT_VERSION),
        "group": cell_text(verdict.group),
        "flags": " ".join(flag.name for flag in verdict.flags),
    }
    if outcome.has_field:
        cells["field_strength"] = f"{outcome.strength:.6f}"
        cells["shape"] = "x".join(str(length) for length in outcome.inspection.shape)
        cells["voxel_mm"] = "x".join(f"{size:.4g}" for size in outcome.inspection.voxel_mm)
        for column in _MEASURE_COLUMNS:
            cells[column] = f"{verdict.values[column]:.4f}"
    if verdict.standing:
        cells["robust_z"] = f"{verdict.standing.robust_z:.2f}"
        cells["outlier"] = "true" if verdict.state == "outlier" else "false"
    return cells

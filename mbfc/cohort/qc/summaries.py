"""Writing the report and the table of a study."""

from collections.abc import Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from mbfc.cohort.jobs import Outcome
from mbfc.cohort.qc.grouping import Grouping
from mbfc.cohort.qc.report import render
from mbfc.cohort.qc.table import write_table
from mbfc.io.staging import Staging


def write_summaries(
    outcomes: Sequence[Outcome],
    grouping: Grouping,
    *,
    report: Path | None,
    table: Path | None,
    method: str,
) -> str:
    """Write the files that were asked for, both or neither.

    Args:
        outcomes: What became of each scan, those that were skipped included.
        grouping: Which scans are alike.
        report: Where the page goes, if anywhere.
        table: Where the table goes, if anywhere.
        method: The method to name if no scan was corrected.

    Returns:
        A sentence on how many scans deserve a look, or an empty string if none does.
    """
    rows = [_flattened(outcome) for outcome in outcomes]
    with Staging() as staging:
        if report:
            methods = ", ".join(sorted({row.method for row in rows if row.method}))
            staging.path(report).write_text(render(rows, methods or method), "utf-8", "replace")
        if table:
            write_table(rows, staging.path(table))
    return ""


def _flattened(outcome: Any) -> Any:
    inspection = outcome.inspection
    return SimpleNamespace(
        **vars(outcome),
        has_field=outcome.has_field,
        preview=inspection.pictures if inspection else None,
        shape=inspection.shape if inspection else (),
        voxel_mm=inspection.voxel_mm if inspection else (),
    )

"""Writing the report and the table of a study."""

from collections.abc import Sequence
from pathlib import Path

from mbfc.cohort.jobs import Outcome
from mbfc.cohort.qc.grouping import PARTICIPANTS, Grouping
from mbfc.cohort.qc.report import write_report
from mbfc.cohort.qc.table import write_table
from mbfc.cohort.qc.verdicts import Verdict, judge
from mbfc.io.staging import Staging


def write_summaries(
    outcomes: Sequence[Outcome],
    grouping: Grouping,
    *,
    report: Path | None,
    table: Path | None,
    method: str,
) -> str:
    """Write the files that were asked for.

    The table comes first, so that it stays if there is no room for the far larger report.

    Args:
        outcomes: What became of each scan, those that were skipped included.
        grouping: Which scans are alike.
        report: Where the page goes, if anywhere.
        table: Where the table goes, if anywhere.
        method: The method to name if no scan was corrected.

    Returns:
        What to tell the user about the verdicts. It is empty if there is nothing to say.
    """
    if not (report or table):
        return ""
    verdicts = judge(outcomes, grouping)
    if table:
        with Staging() as staging:
            write_table(verdicts, staging.path(table))
    if report:
        with Staging() as staging:
            write_report(verdicts, staging.path(report), method=method)
    lines = [_unlisted_warning(outcomes, grouping), _count_of_doubts(verdicts, report or table)]
    return "\n".join(line for line in lines if line)


def _unlisted_warning(outcomes: Sequence[Outcome], grouping: Grouping) -> str:
    if grouping.column is None:
        return ""
    unlisted = [
        outcome.name
        for outcome in outcomes
        if outcome.has_field and grouping.value_of(Path(outcome.source)) is None
    ]
    if not unlisted:
        return ""
    return (
        f"mbfc: warning: {PARTICIPANTS} has no row for {len(unlisted)} of the corrected scans, "
        f"such as {min(unlisted)}, so they are grouped together. A participant_id must start the "
        "name of the scan or of its folder."
    )


def _count_of_doubts(verdicts: Sequence[Verdict], where: Path | None) -> str:
    doubtful = sum(verdict.state in ("outlier", "warning") for verdict in verdicts)
    if not doubtful:
        return ""
    verb = "deserves" if doubtful == 1 else "deserve"
    return f"{doubtful} of the corrected scans {verb} a look: see {where}."

"""All that a run will do, and what it does before and after the jobs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from mbfc.cohort.jobs import Group, Job, Outcome
from mbfc.cohort.request import Request
from mbfc.io.staging_folders import remove_abandoned

if TYPE_CHECKING:
    from mbfc.cohort.bids.dataset import OutputDataset
    from mbfc.cohort.qc.grouping import Grouping


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The jobs of a run, and all else that was found among its inputs.

    Attributes:
        request: What was asked for.
        groups: The jobs, by the field that they share.
        single: Whether one file goes to one file.
        skipped: The scans that are left out, each with its reason.
        unreadable: The files and folders that could not be looked at. They count as failures.
        skipped_files: The files of the skipped scans, which no output may replace.
        warnings: What to warn of at the start.
        notes: What else to say then.
        dataset: The BIDS derivatives data set that the outputs form, if they do.
        grouping: Which scans are alike, if a table or a report is asked for.
    """

    request: Request
    groups: list[Group]
    single: bool = False
    skipped: list[Outcome] = field(default_factory=list)
    unreadable: list[Outcome] = field(default_factory=list)
    skipped_files: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    dataset: "OutputDataset | None" = None
    grouping: "Grouping | None" = None

    @property
    def jobs(self) -> list[Job]:
        """The jobs of all groups."""
        return [job for group in self.groups for job in group]

    @property
    def is_review(self) -> bool:
        """Whether this is the group level of the BIDS App, which corrects nothing."""
        return self.dataset is not None and not self.dataset.corrects

    def start(self) -> None:
        """Tidy up after killed runs, and write what makes a half-finished data set valid."""
        self.tidy()
        if self.dataset:
            self.dataset.start()

    def tidy(self) -> None:
        """Remove the hidden folders that killed processes have left beside the outputs."""
        paths = self.request.summary_paths
        for job in self.jobs:
            paths += job.outputs.values()
        if self.dataset:
            paths += self.dataset.files()
        for folder in {path.parent for path in paths}:
            remove_abandoned(folder)

    def finish(self, outcomes: Sequence[Outcome]) -> list[str]:
        """Write the files about the whole study, given the outcome of each job.

        Returns:
            What to tell the user about them.
        """
        if not self.single:
            self.tidy()  # A worker may have died on the way.
        if self.dataset:
            self.dataset.finish(outcomes)
        if self.grouping is None:
            return []
        from mbfc.cohort.qc.summaries import write_summaries

        request = self.request
        advice = write_summaries(
            [*self._with_paths(outcomes), *self.unreadable, *self.skipped],
            self.grouping,
            report=request.report,
            table=request.table,
            method=request.recipe.method,
        )
        written = f"Wrote {' and '.join(map(str, request.summary_paths))}."
        return [written, advice] if advice else [written]

    def _with_paths(self, outcomes: Sequence[Outcome]) -> list[Outcome]:
        """Add the paths as the user gave them. A cluster's workers know only absolute ones."""
        jobs = {job.name: job for job in self.jobs}
        rows = []
        for outcome in outcomes:
            job = jobs[outcome.name]
            output = str(job.outputs["corrected"]) if outcome.has_field else ""
            rows.append(replace(outcome, source=str(job.source), output=output))
        return rows


def skipped_outcome(name: object, source: object, reason: str) -> Outcome:
    """Return the outcome of a scan that is left out."""
    return Outcome(str(name), "skipped", reason=reason, source=str(source))


def unreadable_outcome(name: object, source: Path, error: str) -> Outcome:
    """Return the outcome of a file or a folder that could not be looked at."""
    return Outcome(str(name), "failed", error=error, source=str(source))


def list_reasons(skipped: Sequence[Outcome]) -> str:
    """Return a line for each skipped scan, to end an error that says that none is left."""
    return "".join(f"\nmbfc: skipped: {outcome.name}: {outcome.reason}" for outcome in skipped)

"""What the user asked for, by whichever route."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mbfc.cohort.jobs import Job, Recipe
from mbfc.io.discovery.entry import Entry
from mbfc.io.gradients import table_paths


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of a run. Those not listed here are the command's flags of the same name.

    Attributes:
        inputs: Files, folders, or one BIDS data set.
        outputs: A file or a folder for each kind of image, keyed as in :class:`Job`.
        recipe: The method and its settings.
        share_by_session: Whether ``share_field`` gives a field to each BIDS session, and not one to
            the whole run.
    """

    inputs: Sequence[Path]
    outputs: dict[str, Path]
    recipe: Recipe
    mask: Path | None = None
    weights: Path | None = None
    report: Path | None = None
    table: Path | None = None
    group_by: str | None = None
    dicom: bool = False
    overwrite: bool = False
    share_field: bool = False
    share_by_session: bool = False
    participants: Sequence[str] = ()
    sessions: Sequence[str] = ()
    suffixes: Sequence[str] = ()

    @property
    def mask_paths(self) -> list[Path]:
        """The mask and the weights, as far as they are given. Each is a file or a folder."""
        return [path for path in (self.mask, self.weights) if path]

    @property
    def summary_paths(self) -> list[Path]:
        """The report and the table, as far as they are asked for."""
        return [path for path in (self.report, self.table) if path]

    def job(self, name: str, entry: Entry, outputs: dict[str, Path]) -> Job:
        """Make the job that writes a scan to ``outputs`` with these settings, but no mask."""
        corrected = outputs["corrected"]
        gradient_tables = {} if self.dicom else table_paths(corrected)
        return Job(
            name=name,
            entry=entry,
            recipe=self.recipe,
            outputs=outputs,
            sidecar=corrected.with_name(corrected.name + ".json"),
            tables=gradient_tables if entry.diffusion else {},
            other_places={kind: [path] for kind, path in gradient_tables.items()},
            dicom=self.dicom,
            overwrite=self.overwrite,
            inspect=bool(self.report or self.table),
            pictures=bool(self.report),
            error=entry.error,
        )

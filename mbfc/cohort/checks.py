"""Refusing, before any work, paths that would lose something."""

from collections.abc import Sequence
from pathlib import Path

from mbfc.cohort import sidecars
from mbfc.cohort.jobs import Job, expected_records
from mbfc.errors import require
from mbfc.io.discovery.describe import sidecar_files
from mbfc.io.read_write import check_format
from mbfc.io.staging import check_absent, check_outputs


def check_paths(
    jobs: Sequence[Job],
    *,
    single: bool,
    overwrite: bool,
    report: Path | None,
    table: Path | None,
    also_written: Sequence[Path],
    also_read: Sequence[Path],
) -> None:
    """Check the paths of all jobs against each other, and against what is there.

    Args:
        jobs: The jobs.
        single: The output is a file that was named on its own.
        overwrite: What is no input may be replaced.
        report: The report's page.
        table: The table for quality control.
        also_written: Files about the whole study.
        also_read: Inputs that have no job, since they are skipped.
    """
    claims, texts = dict[Path, Job](), dict[Path, str]()
    inputs, files, foreign = list(also_read), [*also_written, *filter(None, [report, table])], []
    for job in jobs:
        first = claims.setdefault(job.outputs["corrected"], job)
        require(
            first is job,
            f"{first.source} and {job.source} would both be written to {job.outputs['corrected']}. "
            "Rename one, or correct them into different folders.",
        )
        inputs += [file for files in job.input_files().values() for file in files]
        inputs += sidecar_files(job.source) if isinstance(job.source, Path) else []
        for kind, path in job.outputs.items():
            if not (job.dicom and kind == "corrected"):
                dtype = job.recipe.dtype if kind == "corrected" else None
                check_format(path, dtype=dtype, exact=kind == "field")
                files.append(path)
        files += [job.sidecar, *job.tables.values()]
        files += [path for path, text in job.texts.items() if texts.get(path) != text]
        texts |= job.texts
        foreign += [] if overwrite else _foreign(job, single)
    if any(job.dicom for job in jobs):  # A series' folder is replaced whole.
        folders = {folder for file in inputs for folder in file.resolve().parents}
        for path in claims:
            require(
                path.resolve() not in folders,
                f"{path}: this folder holds the input. Choose another output.",
            )
    if report and report.is_file() and not overwrite:
        from mbfc.cohort.qc.report import is_report

        foreign += [report] * (not is_report(report))
    if table:
        from mbfc.cohort.qc.table import check_name, is_table

        check_name(table)
        foreign += [table] * (table.is_file() and not overwrite and not is_table(table))
    check_outputs(files, inputs, overwrite=True)
    check_absent(foreign)


def _foreign(job: Job, single: bool) -> list[Path]:
    """Return the job's paths that no sidecar shows to be its own."""
    record = sidecars.read(job.sidecar)
    stray = [path for path, text in job.texts.items() if not _holds(path, text)]
    stray = [] if record else [job.sidecar, *stray]
    if record and single and any(path.exists() for path in job.outputs.values()):
        # A file that was named on its own is replaced only on request.
        same = sidecars.matches(record, expected_records([job])[0], {}, job.sidecar)
        record = record if same else None
    return [
        path
        for kind, path in job.recorded.items()
        if not (record and sidecars.lists(record, kind, path, job.sidecar))
    ] + stray


def _holds(path: Path, text: str) -> bool:
    return path.is_file() and path.read_bytes() == text.encode()

"""Refusing, before any work, paths that would lose something."""

import errno
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mbfc.cohort import sidecars
from mbfc.cohort.jobs import Job
from mbfc.cohort.plan import Plan
from mbfc.cohort.request import Request
from mbfc.cohort.resuming import holds_text, states_of
from mbfc.errors import require
from mbfc.io.discovery.describe import sidecar_files
from mbfc.io.formats.names import files_of
from mbfc.io.read_write import check_format
from mbfc.io.staging import check_absent, check_outputs

_NAME_BYTES_THAT_ALWAYS_FIT = 100


def check_paths(plan: Plan) -> None:
    """Check the paths of all jobs against each other, the inputs, and the files that are there."""
    request, jobs = plan.request, plan.jobs
    _check_results_differ(jobs)
    for job in jobs:
        _check_formats(job)
    inputs = list(plan.skipped_files)
    for job in jobs:
        inputs += _files_read_by(job)
    jobs = [job for job in jobs if not job.error]  # The others will write nothing.
    if request.dicom:
        _check_series_folders(jobs, inputs)
    written = _files_written_by(jobs)
    if plan.dataset:
        written += plan.dataset.files()
    check_study_files(plan, written, inputs)
    if not request.overwrite:
        for job in jobs:
            check_absent(_files_of_others(job, single=plan.single))


def check_study_files(plan: Plan, written: Sequence[Path], inputs: Sequence[Path]) -> None:
    """Check that the report, the table and the files ``written`` can be, and replace no input."""
    request = plan.request
    if request.table:
        from mbfc.cohort.qc.table import check_name

        check_name(request.table)
    if plan.grouping:
        inputs = [*inputs, *plan.grouping.files]
    check_outputs([*request.summary_paths, *written], inputs, overwrite=True)
    if not request.overwrite:
        check_absent(_summaries_of_others(request))


def fail_if_named_too_long(job: Job) -> Job:
    """Give a job an error if an ending makes one of its names too long, so that it fails alone."""
    for path in (*job.recorded.values(), job.sidecar):
        if len(os.fsencode(path.name)) > _NAME_BYTES_THAT_ALWAYS_FIT and _is_too_long(path):
            error = f"the file system takes no name as long as {path.name}. Rename the scan."
            return replace(job, error=job.error or error)
    return job


def _is_too_long(path: Path) -> bool:
    """Ask the file system, in the nearest folder that is there already."""
    folder = next(filter(os.path.isdir, path.absolute().parents), Path())
    try:
        (folder / path.name).lstat()
    except OSError as error:
        return error.errno == errno.ENAMETOOLONG
    return False


def _check_results_differ(jobs: Sequence[Job]) -> None:
    writers: dict[Path, Job] = {}
    for job in jobs:
        result = job.outputs["corrected"]
        first = writers.setdefault(result, job)
        require(
            first is job,
            f"{first.source} and {job.source} would both be written to {result}. "
            "Rename one, or correct them into different folders.",
        )


def _check_formats(job: Job) -> None:
    for kind, path in job.outputs.items():
        if kind != "corrected":
            check_format(path, exact=kind == "field")
        elif not job.dicom:
            check_format(path, dtype=job.recipe.dtype)


def _check_series_folders(jobs: Sequence[Job], inputs: Sequence[Path]) -> None:
    """The folder of a DICOM series is replaced whole, so it must hold no input."""
    input_folders = {folder for file in inputs for folder in file.resolve().parents}
    for job in jobs:
        folder = job.outputs["corrected"]
        require(
            folder.resolve() not in input_folders,
            f"{folder}: this folder holds the input. Choose another output.",
        )


def _files_read_by(job: Job) -> list[Path]:
    files = [file for paths in job.input_files().values() for file in paths]
    if isinstance(job.source, Path):
        files += sidecar_files(job.source)
    return files


def _files_written_by(jobs: Sequence[Job]) -> list[Path]:
    """Return each file as often as it is written. Jobs may agree on a table that they inherit."""
    files = []
    texts: dict[Path, str] = {}
    for job in jobs:
        for kind, path in job.recorded.items():
            is_series_folder = job.dicom and kind == "corrected"
            if not is_series_folder and path not in job.texts:
                files.append(path)
        files.append(job.sidecar)
        files += [path for path, text in job.texts.items() if texts.get(path) != text]
        texts |= job.texts
    return files


def _files_of_others(job: Job, *, single: bool) -> list[Path]:
    """Return the files in a job's way that no sidecar shows to be mbfc's own."""
    # Another run may be writing this job just now. Its sidecar comes first, so any output that is
    # seen before the sidecar is read is listed there.
    has_sidecar = job.sidecar.exists()
    images_and_tables = {
        kind: path
        for kind, path in job.recorded.items()
        if path not in job.texts and any(file.exists() for file in files_of(path))
    }
    other_texts = [
        path for path, text in job.texts.items() if path.exists() and not holds_text(path, text)
    ]
    record = sidecars.read(job.sidecar)
    if record is None:
        other_sidecar = [job.sidecar] if has_sidecar else []
        return [*images_and_tables.values(), *other_sidecar, *other_texts]
    if single and images_and_tables and not states_of([job])[0].asks_for_the_same():
        return list(images_and_tables.values())  # A file named on its own is replaced on request.
    return [
        path
        for kind, path in images_and_tables.items()
        if not sidecars.lists(record, kind, path, job.sidecar)
    ]


def _summaries_of_others(request: Request) -> list[Path]:
    """Return the report and the table, if they are there and mbfc did not leave them so."""
    found = []
    if request.report and request.report.is_file():
        from mbfc.cohort.qc.report import is_report

        if not is_report(request.report):
            found.append(request.report)
    if request.table and request.table.is_file():
        from mbfc.cohort.qc.table import is_table

        if not is_table(request.table):
            found.append(request.table)
    return found

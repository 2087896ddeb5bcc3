"""Writing the outputs and the sidecar of a job."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mbfc.cohort import sidecars
from mbfc.cohort.jobs import Job, Outcome
from mbfc.cohort.leftovers import sort_leftovers
from mbfc.cohort.resuming import JobState
from mbfc.cohort.sidecars import Record
from mbfc.errors import MbfcError
from mbfc.io.gradients import fsl_tables
from mbfc.io.read_write import write_scan
from mbfc.io.scan import Scan
from mbfc.io.staging import Staging
from mbfc.io.text import write_text

if TYPE_CHECKING:
    from mbfc.correction.estimate import Estimate

_STRENGTH_DIGITS = 6


@dataclass(frozen=True)
class Fit:
    """A job's scan, and what the fit found for it.

    Attributes:
        scan: The scan before correction.
        estimate: Its field, its foreground and the warnings.
        memberships: Computes the method's tissue classes, as ``(I, J, K, classes)``.
        dicom_slope: The slope with which all scans that share the field are stored as DICOM.
    """

    scan: Scan
    estimate: "Estimate"
    memberships: Callable[[], np.ndarray]
    dicom_slope: float | None = None


def stage_result(
    state: JobState, fit: Fit, staging: Staging, inputs: Sequence[Path]
) -> tuple[Outcome, list[Path]]:
    """Write all files of a job into ``staging``. This may spend the voxels of ``fit.scan``.

    Args:
        state: The job and its old sidecar.
        fit: Its scan and field.
        staging: Where the files wait until those of the whole group are written.
        inputs: The files that the group reads.

    Returns:
        The outcome, and the stale files of earlier runs that the caller is to remove.
    """
    job = state.job
    # The sidecar moves in first. After a kill, it shows the outputs to be ours, and unfinished.
    staged_sidecar = staging.path(job.sidecar)

    warnings = [*job.warnings, *fit.estimate.warnings]
    hashes = {}
    for kind, path in job.outputs.items():
        staged = staging.path(path)
        warnings += _write_image(job, fit, kind, staged)
        hashes[kind] = sidecars.hash_output(staged)

    texts = job.texts | _gradient_texts(job, fit.scan)
    for path, text in texts.items():
        if not staging.holds(path):  # The members of a group may inherit one table.
            write_text(staging.path(path), text)
    for kind, path in job.tables.items():
        if path in texts:
            hashes[kind] = sidecars.hash_text(texts[path])

    protected = state.protected_result()
    if protected and protected["outputs"]["corrected"]["sha256"] != hashes["corrected"]:
        raise would_replace(job, protected)
    record: Record = {
        "format_version": sidecars.FORMAT_VERSION,
        **state.expected,
        "field_strength": round(fit.estimate.strength, _STRENGTH_DIGITS),
        "warnings": warnings,
        "outputs": {
            kind: sidecars.output_entry(job.recorded[kind], job.sidecar, sha256)
            for kind, sha256 in hashes.items()
        },
    }
    leftovers = sort_leftovers(state, record["outputs"], inputs)
    if leftovers.entries:
        record["earlier_outputs"] = leftovers.entries
    sidecars.write(record, staged_sidecar)
    outcome = replace(Outcome.of_record(job, "done", record), notices=tuple(leftovers.notices))
    return outcome, leftovers.to_remove


def would_replace(job: Job, record: Record) -> MbfcError:
    """Return the error for a job that cannot be done without changing another release's result."""
    return MbfcError(
        f"{job.source}: mbfc {record['mbfc_version']} corrected it, and this release cannot add "
        "what is missing without changing that result. Pass --overwrite to make all anew, or "
        "choose another output."
    )


def _write_image(job: Job, fit: Fit, kind: str, path: Path) -> list[str]:
    """Write one kind of image, and return the warnings of its format."""
    scan = fit.scan
    if kind == "corrected" and job.dicom:
        from mbfc.io.formats.dicom import derived

        corrected = scan.divided_by(fit.estimate.field)
        derived.write_series(corrected, scan, path, job.recipe.method, slope=fit.dicom_slope)
        return []
    if kind == "corrected":
        # Dividing in place saves a copy of the series, but memberships need the voxels as read.
        corrected = scan.divided_by(fit.estimate.field, in_place="memberships" not in job.outputs)
        return list(write_scan(corrected, scan, path, dtype=job.recipe.dtype))
    if kind == "field":
        values = scan.spatial(fit.estimate.field)
    elif kind == "mask":
        values = scan.spatial(fit.estimate.foreground).astype(np.uint8)
    else:
        values = fit.memberships()
    return list(write_scan(values, scan, path, derived=True))


def _gradient_texts(job: Job, scan: Scan) -> dict[Path, str]:
    """Return the bval and bvec files, if only the scan's header has the gradients."""
    if "bval" not in job.tables:
        return {}
    return {job.tables[kind]: text for kind, text in fsl_tables(scan).items()}

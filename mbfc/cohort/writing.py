"""Writing the outputs and the sidecar of a job, and clearing up after its earlier runs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mbfc.cohort import sidecars
from mbfc.cohort.jobs import BY_PRODUCTS, Job, Outcome
from mbfc.cohort.resuming import JobState
from mbfc.cohort.sidecars import Record
from mbfc.errors import MbfcError
from mbfc.io.formats.names import files_of
from mbfc.io.gradients import fsl_tables
from mbfc.io.read_write import write_scan
from mbfc.io.scan import Scan
from mbfc.io.staging import Staging, file_identity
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


def stage_result(state: JobState, fit: Fit, staging: Staging) -> Outcome:
    """Write all files of a job into ``staging``. This may spend the voxels of ``fit.scan``."""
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
    record = {
        "format_version": sidecars.FORMAT_VERSION,
        **state.expected,
        "field_strength": round(fit.estimate.strength, _STRENGTH_DIGITS),
        "warnings": warnings,
        "outputs": {
            kind: sidecars.output_entry(job.recorded[kind], job.sidecar, sha256)
            for kind, sha256 in hashes.items()
        },
    }
    earlier_outputs = _earlier_outputs(state, record)
    if earlier_outputs:
        record["earlier_outputs"] = earlier_outputs
    sidecars.write(record, staged_sidecar)
    return Outcome.of_record(job, "done", record)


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


def _earlier_outputs(state: JobState, record: Record) -> list[Record]:
    """Describe the files of earlier runs that the new ``record`` does not write again.

    Each entry says whether its file is ``current``, that is, still fits the result. With these
    entries a later run knows the files to be mbfc's own, and may replace them.
    """
    found = state.found
    if found is None:
        return []
    same_hash = found["outputs"].get("corrected") == record["outputs"]["corrected"]
    same_result = same_hash or (state.asks_for_the_same() and not state.is_of_other_release)
    entries = [{"kind": kind, **entry, "current": True} for kind, entry in found["outputs"].items()]
    entries += found.get("earlier_outputs", [])
    rewritten = [entry["path_hash"] for entry in record["outputs"].values()]
    earlier = []
    for entry in entries:
        if entry.get("path_hash") not in rewritten:
            still_fits = same_result and entry.get("kind") in BY_PRODUCTS
            earlier.append(entry | {"current": still_fits and entry.get("current") is True})
    return earlier


def remove_stale_outputs(state: JobState, outcome: Outcome, inputs: list[Path]) -> Outcome:
    """Remove the files of earlier runs that no longer fit a job's new result.

    A file that has been changed, or that is one of the run's ``inputs``, is only named. So is one
    that lies where only a flag could tell, since a sidecar holds no paths.

    Returns:
        The outcome, with a notice of each such file.
    """
    job, notices = state.job, []
    known_stale = [
        entry.get("path_hash")
        for entry in (state.found or {}).get("earlier_outputs", [])
        if not entry.get("current")
    ]
    for entry in outcome.record.get("earlier_outputs", []):
        if entry["current"]:
            continue
        files = job.other_places.get(str(entry.get("kind")))
        if files and sidecars.hash_path(files[0], job.sidecar) == entry.get("path_hash"):
            if files[0].exists():
                notices.append(_remove_if_ours(job, entry, files, inputs))
        elif entry.get("path_hash") not in known_stale:  # The user has been told of those.
            notices.append(
                f"the {entry.get('kind')} that an earlier run saved does not fit this result. "
                "Delete it, or run again with the flag that saved it."
            )
    return replace(outcome, notices=tuple(notices))


def _remove_if_ours(job: Job, entry: Record, files: list[Path], inputs: list[Path]) -> str:
    """Remove an output and the files that belong to it, and return what to tell the user."""
    output, *companions = files
    is_input = file_identity(output) in map(file_identity, inputs)
    if is_input or not sidecars.describes(entry, output, job.sidecar):
        return f"{output} is from an earlier run, and does not fit this result."
    for file in (*files_of(output), *companions):
        file.unlink(missing_ok=True)
    return f"removed {output}, which was from an earlier run and does not fit this result."

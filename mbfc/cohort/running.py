"""Correcting a group of scans from file to file, in whichever process."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from mbfc.cohort import sidecars
from mbfc.cohort.jobs import Group, Job, Outcome, expected_records
from mbfc.errors import MbfcError, naming, require
from mbfc.io.discovery.kinds import COMPONENTS
from mbfc.io.geometry import voxel_sizes
from mbfc.io.gradients import check_bvecs, fsl_tables, read_bvals
from mbfc.io.masks import fit_weights
from mbfc.io.read_write import check_fits, read_scan, write_scan
from mbfc.io.scan import Scan
from mbfc.io.staging import Staging
from mbfc.methods import create_method

if TYPE_CHECKING:
    from mbfc.correction.estimate import Estimate


@dataclass(frozen=True)
class _Fit:
    """A job's scan and field. Memberships are computed on request."""

    scan: Scan
    estimate: "Estimate"
    memberships: Callable[[], np.ndarray]


def run_group(group: Group, turn: AbstractContextManager[Any] | None = None) -> list[Outcome]:
    """Run the jobs that are not up to date. A failure is an outcome of all, not an exception.

    ``turn`` is held during the fit, so that threads overlap only their reading and writing.
    """
    try:
        for job in group:
            with naming(job.source):
                require(not job.error, job.error)
        outcomes, stale = {}, []
        for job, expected in zip(group, expected_records(group), strict=True):
            if record := None if job.overwrite else job.current_record(expected):
                outcomes[job.sidecar] = kept(job, record)
            else:
                stale.append((job, expected))
        fits = _fits(group, [job for job, _ in stale], turn or nullcontext())
        with Staging() as staging:
            for job, expected in stale:
                fit = next(fits)
                with naming(job.source):
                    outcomes[job.sidecar] = _write(job, fit, expected, staging)
        return [outcomes[job.sidecar] for job in group]
    except Exception as error:  # One scan must not end a study.
        return failures(group, group[0].failure(error).error)


def failures(group: Group, error: str) -> list[Outcome]:
    """Return the outcomes of a group that failed."""
    return [Outcome(job.name, "failed", error=error) for job in group]


def _fits(group: Group, stale: list[Job], turn: AbstractContextManager[Any]) -> Iterator[_Fit]:
    """Fit the group's one field, and yield it for each job that needs it."""
    from mbfc.correction.scans import estimate_scan, memberships_of
    from mbfc.correction.sharing import common_reference

    recipe = group[0].recipe
    method = create_method(recipe.method, recipe.options)
    if len(group) == 1:
        scan, reference, volume = _read(group[0]), None, recipe.volume
    else:
        reference = common_reference(((_read(job), None) for job in group), recipe.volume)
        scan, volume = reference.scan, None
    with naming(scan.name):
        weights = _weights(group, scan)
        with turn:
            estimate = estimate_scan(method, scan, weights, volume=volume, device=recipe.device)
    if reference is None:
        yield _Fit(scan, estimate, lambda: memberships_of(method, scan, volume))
        return
    for job in stale:
        member = _read(job)
        onto = reference.orientation_of(member)
        yield _Fit(
            member,
            reference.share(estimate, member),
            lambda onto=onto: memberships_of(method, scan, onto=onto),  # type: ignore[misc]
        )


def _read(job: Job) -> Scan:
    """Read a job's scan, and refuse now what could not be written after the fit."""
    scan = read_scan(job.entry)
    with naming(job.source):
        for kind, path in job.outputs.items():
            check_fits(path, scan.data.shape[: None if kind == "corrected" else 3])
        if job.dicom:
            from mbfc.io.formats.dicom import derived

            derived.source_files(scan)
        if "bvals" in job.guides:
            read_bvals(job.guides["bvals"])
        if "bvecs" in job.guides:
            check_bvecs(job.guides["bvecs"], scan.series.shape[3])
    return scan


def _weights(group: Group, scan: Scan) -> np.ndarray | None:
    """Combine mask and weights. Where the members bring different ones, all of them count."""
    recipe, found = group[0].recipe, []
    for paths in dict.fromkeys(
        (job.guides.get("mask"), job.guides.get("weights")) for job in group
    ):
        mask, weights = (read_scan(path) if path else None for path in paths)
        found.append(fit_weights(scan, mask, weights, recipe.mask_labels, recipe.resample))
    given = [weights for weights in found if weights is not None]
    return reduce(np.maximum, given) if given else None


def _write(job: Job, fit: _Fit, expected: dict[str, Any], staging: Staging) -> Outcome:
    scan, estimate = fit.scan, fit.estimate
    found, warnings = estimate.field, list(estimate.warnings)
    preview = _preview(job, scan, found)
    spent = not job.dicom and "memberships" not in job.outputs  # Nothing else reads its voxels.
    makers = {
        "corrected": lambda: scan.divided_by(found, in_place=spent),
        "field": lambda: scan.spatial(found),
        "mask": lambda: scan.spatial(estimate.foreground).astype(np.uint8),
        "memberships": fit.memberships,
    }
    # The sidecar moves in first. After a kill, it shows the outputs to be ours, and unfinished.
    sidecar, staged = staging.path(job.sidecar), {}
    for kind, path in job.outputs.items():
        staged[kind], values, main = staging.path(path), makers[kind](), kind == "corrected"
        if main and job.dicom:
            from mbfc.io.formats.dicom import derived

            derived.write_series(values, scan, staged[kind], job.recipe.method)
        else:
            dtype = job.recipe.dtype if main else None
            warnings += write_scan(values, scan, staged[kind], dtype=dtype, derived=not main)
    for kind, text in fsl_tables(scan).items() if job.tables else ():
        staged[kind] = staging.path(job.tables[kind])
        staged[kind].write_text(text, encoding="utf-8")
    for path, text in job.texts.items():
        if not staging.holds(path):  # The members of a group may inherit one table.
            staging.path(path).write_text(text, encoding="utf-8")
    outputs = {k: sidecars.output_entry(job.recorded[k], job.sidecar, v) for k, v in staged.items()}
    record = {**expected, "field_strength": round(estimate.strength, 6), "warnings": warnings}
    sidecars.write({**record, "outputs": outputs}, sidecar)
    return _outcome(job, "done", record, scan, preview)


def kept(job: Job, record: dict[str, Any]) -> Outcome:
    """Return the outcome of the earlier run that wrote ``record``."""
    scan, preview = read_scan(job.entry) if job.preview or job.measured else None, None
    if scan and job.preview:
        if "field" in job.outputs:
            found = read_scan(job.outputs["field"]).data
        else:  # The two scans give the field, except where they are 0.
            before = scan.series[..., 0]
            written = read_scan(job.outputs["corrected"]).data
            after = written.reshape(scan.series.shape, order="F")[..., 0]
            found = np.divide(before, after, out=np.ones_like(before), where=after * before > 0)
        preview = _preview(job, scan, found.reshape(scan.grid_shape))
    return _outcome(job, "kept", record, scan, preview)


def _outcome(
    job: Job, status: str, record: dict[str, Any], scan: Scan | None, preview: Any
) -> Outcome:
    """The figures are the sidecar's, so that a resumed run gives those of a whole one."""
    sized = scan and scan.affine is not None
    return Outcome(
        job.name,
        status,
        record["field_strength"],
        tuple(record["warnings"]),
        preview=preview,
        method=str(record.get("method", "")),
        shape=scan.data.shape if scan else (),
        voxel_mm=tuple(map(float, voxel_sizes(scan.grid))) if scan and sized else (),
    )


def _preview(job: Job, scan: Scan, found: np.ndarray) -> Any:
    if not job.preview:
        return None
    from mbfc.cohort.qc.pictures import Preview
    from mbfc.correction.scans import reference_of

    try:
        shown = reference_of(scan, job.recipe.volume)
    except MbfcError:  # Another member of its group gave the volume that was fitted.
        shown = scan.series[..., 0]
    return Preview.of(np.abs(shown) if scan.scan_type.kind in COMPONENTS else shown, found, scan)

"""Correcting a group of scans from file to file, in whichever process."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from mbfc.cohort.jobs import Group, Job, Outcome, failures
from mbfc.cohort.resuming import JobState, pending_states, states_of
from mbfc.cohort.sidecars import Record
from mbfc.cohort.writing import Fit, stage_result, would_replace
from mbfc.errors import naming, require
from mbfc.io.gradients import check_bvecs, read_bvals
from mbfc.io.masks import fit_weights
from mbfc.io.read_write import check_fits, read_scan
from mbfc.io.scan import Scan
from mbfc.io.staging import Staging
from mbfc.methods import create_method

if TYPE_CHECKING:
    from mbfc.correction.estimate import Estimate
    from mbfc.correction.sharing import Reference

Lock = AbstractContextManager[Any]


def run_group(group: Group, fit_lock: Lock | None = None) -> list[Outcome]:
    """Do the jobs of a group that are not up to date.

    Args:
        group: The jobs that share a field.
        fit_lock: Held during the fit, so that threads overlap only their reading and writing.

    Returns:
        An outcome for each job. An error is the outcome of all of them, and is not raised.
    """
    try:
        for job in group:
            with naming(job.source):
                require(not job.error, job.error)
        states = states_of(group)
        pending = pending_states(states)
        outcomes = {}
        if pending:
            done = _correct(group, pending, fit_lock or nullcontext())
            outcomes = {state.job.sidecar: new for state, new in zip(pending, done, strict=True)}
        for state in states:
            if state.found and state.job.sidecar not in outcomes:
                outcomes[state.job.sidecar] = kept_outcome(state.job, state.found)
        return [outcomes[job.sidecar] for job in group]
    except Exception as error:  # One scan must not end a study.
        return failures(group, group[0].explain(error))


def _correct(group: Group, pending: list[JobState], fit_lock: Lock) -> list[Outcome]:
    """Fit the group's field, and write the results of its ``pending`` jobs, all or none."""
    for state in pending:
        protected = state.protected_result()
        # Other weights cannot give the same result, so the fit would be in vain.
        if protected and protected.get("weights_sha256") != state.expected["weights_sha256"]:
            raise would_replace(state.job, protected)

    fits = _fits(group, [state.job for state in pending], fit_lock)
    inputs = []
    for job in group:
        for files in job.input_files().values():
            inputs += files
    outcomes, stale_files = [], []
    with Staging() as staging:
        for state, fit in zip(pending, fits, strict=True):
            with naming(state.job.source):
                inspection = _inspect_fit(state.job, fit)
                outcome, stale = stage_result(state, fit, staging, inputs)
            outcomes.append(replace(outcome, inspection=inspection))
            stale_files += stale
        for file in stale_files:  # Now, so that no kill can leave them beside the new results.
            file.unlink(missing_ok=True)
    for state, outcome in zip(pending, outcomes, strict=True):
        if outcome.inspection:
            from mbfc.cohort.qc import cache

            cache.store(state.job.sidecar, outcome.record, outcome.inspection)
    return outcomes


def _fits(group: Group, pending: list[Job], fit_lock: Lock) -> Iterator[Fit]:
    """Fit the group's one field, and yield it for each pending job. One scan is held at a time."""
    from mbfc.correction.scans import estimate_scan, memberships_of
    from mbfc.correction.sharing import common_reference

    recipe = group[0].recipe
    method = create_method(recipe.method, recipe.options)
    if len(group) == 1:
        reference = None
        scan, volume = _read_checked(group[0]), recipe.volume
    else:
        reference = common_reference(((_read_checked(job), None) for job in group), recipe.volume)
        scan, volume = reference.scan, None
    with naming(scan.name):
        weights = _weights_of_group(group, scan)
        with fit_lock:
            estimate = estimate_scan(method, scan, weights, volume=volume, device=recipe.device)

    if reference is None:
        yield Fit(scan, estimate, partial(memberships_of, method, scan, volume))
        return
    slope = _dicom_slope(group, reference, estimate) if group[0].dicom else None
    for job in pending:
        member = _read_checked(job)
        memberships = partial(memberships_of, method, scan, onto=reference.orientation_of(member))
        yield Fit(member, reference.share(estimate, member), memberships, slope)


def _dicom_slope(group: Group, reference: "Reference", estimate: "Estimate") -> float:
    """Return the slope that holds every member in 16 bits. With one slope, their ratios stay."""
    from mbfc.io.formats.dicom.derived import slope_for

    slopes = []
    for job in group:
        member = _read_checked(job)
        corrected = member.divided_by(reference.share(estimate, member).field)
        slopes.append(slope_for(corrected, member))
    return max(slopes)


def _read_checked(job: Job) -> Scan:
    """Read a job's scan, and refuse now what could not be written after the fit."""
    scan = read_scan(job.entry)
    with naming(job.source):
        for kind, path in job.outputs.items():
            check_fits(path, scan.data.shape if kind == "corrected" else scan.data.shape[:3])
        if job.dicom:
            from mbfc.io.formats.dicom import derived

            derived.source_files(scan)
        if "bvals" in job.raw_tables:
            read_bvals(job.raw_tables["bvals"])
        if "bvecs" in job.raw_tables:
            check_bvecs(job.raw_tables["bvecs"], scan.series.shape[3])
    return scan


def _weights_of_group(group: Group, scan: Scan) -> np.ndarray | None:
    """Return the ``(I, J, K)`` confidence that the group's masks and weights give, if it has any.

    Where the members bring different ones, a voxel counts as much as any member lets it. So the
    group is fitted in the union of its masks.
    """
    recipe = group[0].recipe
    confidences = []
    for mask_path, weights_path in dict.fromkeys((job.mask, job.weights) for job in group):
        mask = read_scan(mask_path) if mask_path else None
        weights = read_scan(weights_path) if weights_path else None
        confidence = fit_weights(
            scan, mask, weights, labels=recipe.mask_labels, resample=recipe.resample
        )
        if confidence is not None:
            confidences.append(confidence)
    return reduce(np.maximum, confidences) if confidences else None


def _inspect_fit(job: Job, fit: Fit) -> Any:
    """Measure and draw a new result for the table and the report, if either is asked for."""
    if not job.inspect:
        return None
    from mbfc.cohort.qc.inspection import inspect_scan

    return inspect_scan(
        fit.scan,
        fit.estimate.field,
        fit.estimate.foreground,
        volume=job.recipe.volume,
        pictures=job.pictures,
    )


def kept_outcome(job: Job, record: Record) -> Outcome:
    """Return the outcome of the earlier run that wrote ``record``, whose outputs are whole."""
    outcome = Outcome.of_record(job, "kept", record)
    if not job.inspect:
        return outcome
    from mbfc.cohort.qc import cache

    inspection = cache.load(job.sidecar, record, pictures=job.pictures)
    if inspection is None:
        inspection = _inspect_files(job)
        cache.store(job.sidecar, record, inspection)
    return replace(outcome, inspection=inspection)


def _inspect_files(job: Job) -> Any:
    """Measure and draw a result from what its run saved."""
    from mbfc.cohort.qc.inspection import field_between, inspect_scan

    scan = read_scan(job.entry)
    if "field" in job.outputs:
        field = read_scan(job.outputs["field"]).data
    else:
        field = field_between(scan, read_scan(job.outputs["corrected"]))
    foreground: np.ndarray | None
    if "mask" in job.outputs:
        foreground = read_scan(job.outputs["mask"]).data.reshape(scan.grid_shape) > 0
    else:
        weights = _weights_of_group([job], scan)
        foreground = None if weights is None else weights > 0
    return inspect_scan(scan, field, foreground, volume=job.recipe.volume, pictures=job.pictures)

"""The group level of the BIDS App: what the participants' runs left, with nothing corrected."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mbfc.cohort import resuming, sidecars
from mbfc.cohort.bids import logs, names, raw
from mbfc.cohort.bids.dataset import OutputDataset
from mbfc.cohort.bids.layout import bids_plan
from mbfc.cohort.checks import check_study_files
from mbfc.cohort.jobs import Group, Job, Outcome, failures
from mbfc.cohort.plan import Plan
from mbfc.cohort.planner import with_grouping
from mbfc.cohort.request import Request
from mbfc.cohort.running import kept_outcome
from mbfc.errors import MbfcError, require
from mbfc.io.discovery.bids import parts_of

# The inputs that lie in the raw data set. Only the participants' runs knew where the masks are.
_RAW_INPUTS = ("scan", "bvals", "bvecs", "aslcontext")


def review_plan(request: Request) -> Plan:
    """Plan to look at the result of each scan on its own.

    Unless suffixes are named, they are those that any of the chosen participants' runs took.
    """
    root, output = request.inputs[0], request.outputs["corrected"]
    files, unreadable = raw.list_participants(root, request.participants, request.sessions)
    tried = [
        path
        for path in files
        if raw.is_bids_scan(path) and _was_tried(output, path.relative_to(root))
    ]
    require(
        tried or unreadable,
        f"{output}: it holds no result for these participants. Run the participant level first, "
        "with the same folders.",
    )
    suffixes = request.suffixes or sorted({parts_of(path)[1] for path in tried})
    # A field and a mask that were saved make the inspection exact, but neither has to be there.
    outputs = dict.fromkeys(("corrected", "field", "mask"), output)
    plan = with_grouping(bids_plan(replace(request, suffixes=suffixes, outputs=outputs)))

    inputs = list(plan.skipped_files)
    results = []
    for job in plan.jobs:
        inputs += [*job.entry.files, job.sidecar]
        results += [path for path in job.outputs.values() if path.exists()]
    check_study_files(plan, [], inputs + results)
    ignore_patterns = names.ignore_patterns(output, results, request.summary_paths)
    return replace(
        plan,
        groups=[[job] for job in plan.jobs],
        warnings=[*plan.warnings, *_warnings_on_masks(plan.jobs)],
        dataset=OutputDataset(root, output, ignore_patterns, corrects=False),
    )


def _was_tried(output: Path, name: Path) -> bool:
    """Say whether a run has left a sidecar or a note for the scan at ``name``."""
    result = output / names.derived_name(name, "corrected")
    return names.sidecar_of(result).exists() or logs.path_of(output, name).exists()


def _warnings_on_masks(jobs: list[Job]) -> list[str]:
    """Warn if scans must be measured and outlined in another foreground than was fitted."""
    unknown = [job.name for job in jobs if _has_unknown_foreground(job)]
    if not unknown:
        return []
    return [
        f"{len(unknown)} of the scans, such as {min(unknown)}, had a mask or weights, "
        "but are measured and outlined in the automatic foreground. To see the one that was "
        "fitted, run the participant level with --save-mask."
    ]


def _has_unknown_foreground(job: Job) -> bool:
    record = None
    with suppress(MbfcError):  # The scan's own row will have this error.
        record = sidecars.read(job.sidecar)
    if record is None or "mask" in record["outputs"]:
        return False
    return "mask" in record["inputs_sha256"] or "weights" in record["inputs_sha256"]


def review_group(output: Path, group: Group, fit_lock: object = None) -> list[Outcome]:
    """Stand in for ``run_group``, and return what the folder ``output`` holds for its one job."""
    (job,) = group
    try:
        return [_review_job(output, job)]
    except Exception as error:  # One scan must not end a study.
        return failures(group, job.explain(error))


def _review_job(output: Path, job: Job) -> Outcome:
    require(not job.error, job.error)
    # A whole result beside a failure is that of an earlier run, perhaps with other settings.
    last_error = logs.error_of(output, job.name)
    require(not last_error, last_error)
    way_out = f"Run the participant level for {Path(job.name).parts[0]}."
    record = sidecars.read(job.sidecar)
    if record is None:
        return Outcome(job.name, "missing", reason=f"it has no result. {way_out}")

    changed_input = _changed_input(job, record)
    require(not changed_input, f"{changed_input} has changed since it was corrected. {way_out}")
    changed = resuming.changed_outputs(job, record)
    for path in (job.outputs["corrected"], *job.tables.values()):
        require(path not in changed, f"{path}: it is gone, or not as it was written. {way_out}")

    saved = {kind: path for kind, path in job.outputs.items() if path not in changed}
    recipe = replace(job.recipe, volume=record["settings"].get("volume"))
    return kept_outcome(replace(job, outputs=saved, recipe=recipe), record)


def _changed_input(job: Job, record: sidecars.Record) -> str:
    """Name what has changed in the raw data set since ``record`` was written, if anything has."""
    hashes = resuming.hash_inputs(job)
    for kind in _RAW_INPUTS:
        if hashes.get(kind) != record["inputs_sha256"].get(kind):
            return f"{job.source}: it" if kind == "scan" else f"{job.source}: its {kind} file"
    if not resuming.has_same_metadata(job, record):
        return f"{job.source}: its sidecar"
    return ""

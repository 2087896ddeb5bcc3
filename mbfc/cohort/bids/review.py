"""The group level of the BIDS App: what the participants' runs left, with nothing corrected."""

from dataclasses import replace
from pathlib import Path

from mbfc.cohort import sidecars
from mbfc.cohort.bids import derivatives, logs, raw
from mbfc.cohort.checks import check_paths
from mbfc.cohort.jobs import Job, Outcome
from mbfc.cohort.plan import Plan, Request, bids_plan
from mbfc.cohort.running import kept
from mbfc.errors import MbfcError, require
from mbfc.io.discovery.bids import parts_of


def review_plan(request: Request) -> Plan:
    """Plan to look at the result of each scan on its own.

    Unless suffixes are named, they are those that any of the chosen participants' runs took.
    """
    root, output = request.inputs[0], request.outputs["corrected"]

    def was_tried(path: Path) -> bool:
        result = output / derivatives.derived_name(path, root, "corrected")
        note = logs.path_of(output, path.relative_to(root))
        return derivatives.sidecar_of(result).exists() or note.exists()

    tried = list(filter(was_tried, raw.images_of(root, request.participants, request.sessions)))
    require(
        tried,
        f"{output}: it holds no result for these participants. Run the participant level first, "
        "with the same folders.",
    )
    suffixes = request.suffixes or sorted({parts_of(path)[1] for path in tried})
    outputs = {"corrected": output, "field": output}
    plan = bids_plan(replace(request, suffixes=suffixes, outputs=outputs))
    check_paths(
        [],
        single=False,
        overwrite=request.overwrite,
        report=request.report,
        table=request.table,
        also_written=[],
        also_read=[
            *plan.unused,
            *(path for job in plan.jobs for path in (*job.entry.files, job.sidecar)),
            *(path for job in plan.jobs for path in job.outputs.values() if path.exists()),
        ],
    )
    return replace(plan, groups=[[job] for job in plan.jobs], texts={})


def review(output: Path, group: list[Job], turn: object = None) -> list[Outcome]:
    """Stand in for ``run_group``, and return what the folder ``output`` holds for each job."""
    outcomes = []
    for job in group:
        try:
            outcomes.append(_found(output, job))
        except Exception as error:  # One scan must not end a study.
            outcomes.append(job.failure(error))
    return outcomes


def _found(output: Path, job: Job) -> Outcome:
    require(not job.error, job.error)
    again = f"Run the participant level for {Path(job.name).parts[0]}."
    record = sidecars.read(job.sidecar)
    if record is None:
        error = logs.error_of(output, job)
        require(not error, error)
        return Outcome(job.name, "missing", reason=f"it has no result. {again}")
    whole = {
        kind: path
        for kind, path in job.outputs.items()
        if sidecars.matches(record, {}, {kind: path}, job.sidecar)
    }
    if record.get("inputs_sha256", {}).get("scan") != sidecars.digest(job.input_files()["scan"]):
        doubt = f"{job.source}: it has changed since it was corrected."
    elif "corrected" not in whole:
        doubt = f"{job.outputs['corrected']}: it is gone, or not as it was written."
    else:
        return kept(replace(job, outputs=whole), record)
    raise MbfcError(logs.error_of(output, job) or f"{doubt} {again}")

"""Carrying out a plan, and telling the user how it went."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import TYPE_CHECKING

from mbfc import __version__
from mbfc.cli.common import progress, say, warn
from mbfc.cli.process import garbage
from mbfc.errors import MbfcError
from mbfc.io.formats.names import is_present

if TYPE_CHECKING:
    from mbfc.cohort.jobs import Job, Outcome
    from mbfc.cohort.plan import Plan
    from mbfc.cohort.workers import Work


def correct_study(plan: "Plan", *, workers: int, scheduler: str | None = None) -> int:
    """Correct the plan's scans, say how it went, and return the exit status."""
    from mbfc.cohort.running import run_group

    outcomes = _carry_out(plan, _start(run_group, plan, workers, scheduler), "Correcting")
    if plan.single and outcomes[0].error:
        raise MbfcError(outcomes[0].error)
    return _conclude(plan, outcomes)


def review_study(plan: "Plan", *, workers: int) -> int:
    """Gather what the participants' runs of the BIDS App left, and return the exit status."""
    from mbfc.cohort.bids.review import review_group

    work = partial(review_group, plan.request.outputs["corrected"])
    outcomes = _carry_out(plan, _start(work, plan, workers), "Reading")
    return _conclude(plan, outcomes)


def _start(
    work: "Work", plan: "Plan", workers: int, scheduler: str | None = None
) -> AbstractContextManager[Iterator["Outcome"]]:
    """Choose where the work is done."""
    if scheduler:
        from mbfc.cohort.cluster import cluster_outcomes

        return cluster_outcomes(work, plan.groups, scheduler)
    from mbfc.cohort.workers import local_outcomes

    return local_outcomes(work, plan.groups, workers)


def _carry_out(
    plan: "Plan", running: AbstractContextManager[Iterator["Outcome"]], label: str
) -> list["Outcome"]:
    """Collect the outcome of each job under a progress bar, and act on each as it arrives."""
    for warning in plan.warnings:
        say(f"mbfc: warning: {warning}")
    for note in plan.notes:
        say(note)
    if not plan.single:
        garbage.resume()
    jobs = {job.name: job for job in plan.jobs}
    outcomes: list[Outcome] = []
    try:
        with running as arriving:
            plan.start()
            for outcome in arriving if plan.single else progress(arriving, len(jobs), label):
                outcomes.append(outcome)
                _on_arrival(plan, jobs[outcome.name], outcome)
    except KeyboardInterrupt:
        _list_failures([*plan.unreadable, *outcomes])
        raise
    return outcomes


def _on_arrival(plan: "Plan", job: "Job", outcome: "Outcome") -> None:
    if plan.dataset:
        try:
            plan.dataset.note(outcome)
        except MbfcError as error:  # The run goes on, and lists its failures at the end.
            say(f"mbfc: warning: {error}")
    if outcome.status == "done":
        warn(outcome.name, [*outcome.warnings, *outcome.notices])
    result = job.outputs["corrected"]
    has_old_result = is_present(job.sidecar) and is_present(result)
    if outcome.error and has_old_result and not (plan.is_review or plan.single):
        warn(outcome.name, [f"it failed, and {result} is still that of an earlier run."])


def _conclude(plan: "Plan", outcomes: list["Outcome"]) -> int:
    """Write the report and the table. The failures are listed even if that fails too."""
    everything = [*plan.unreadable, *outcomes]
    closing_lines = []
    try:
        closing_lines = plan.finish(outcomes)
    finally:
        _list_skips(plan.skipped)
        if plan.is_review:
            _summarise_review(plan, everything)
        else:
            _summarise_corrections(plan, everything)
        for line in closing_lines:
            say(line)
        _list_failures(everything)
    return 1 if any(outcome.error for outcome in everything) else 0


def _summarise_corrections(plan: "Plan", outcomes: list["Outcome"]) -> None:
    output = plan.request.outputs["corrected"]
    _warn_of_other_releases(outcomes)
    if plan.single:
        (outcome,) = outcomes
        verb = "Wrote" if outcome.status == "done" else "Already up to date:"
        say(f"{verb} {output}. Field strength: {outcome.strength:.1%} (s.d. of the log field).")
        return
    count = Counter(outcome.status for outcome in outcomes)
    line = (
        f"{count['done']} corrected, {count['kept']} already up to date, {count['failed']} failed"
    )
    if plan.skipped:
        line += f", {len(plan.skipped)} skipped"
    say(f"{output}: {line}.")


def _summarise_review(plan: "Plan", outcomes: list["Outcome"]) -> None:
    for outcome in sorted(outcomes, key=_by_name):
        if outcome.status == "missing":
            warn(outcome.name, [outcome.reason])
    releases = _count_releases(outcomes)
    if len(releases) > 1:
        say(
            f"mbfc: warning: these results come from mbfc {' and '.join(sorted(releases))}, which "
            "differ. Run the participant level with --overwrite to make them alike."
        )
    count = Counter(outcome.status for outcome in outcomes)
    line = f"{count['kept']} corrected, {count['failed']} failed, {count['missing']} missing"
    say(f"{plan.request.outputs['corrected']}: {line}.")


def _count_releases(outcomes: list["Outcome"]) -> Counter[str]:
    """Count the results by the version of mbfc that made them."""
    return Counter(outcome.record["mbfc_version"] for outcome in outcomes if outcome.has_field)


def _warn_of_other_releases(outcomes: list["Outcome"]) -> None:
    releases = _count_releases(outcomes)
    for version, count in sorted(releases.items()):
        if version == __version__:
            continue
        results = "1 result is" if count == 1 else f"{count} results are"
        mixed = " The output now mixes releases." if len(releases) > 1 else ""
        say(
            f"mbfc: warning: {results} kept from mbfc {version}, whose corrections may differ from "
            f"those of {__version__}.{mixed} Pass --overwrite to make all anew."
        )


def _list_skips(skipped: list["Outcome"]) -> None:
    if skipped:
        say(f"Left out {len(skipped)}:")
    for outcome in sorted(skipped, key=_by_name):
        say(f"mbfc: skipped: {outcome.name}: {outcome.reason}")


def _list_failures(outcomes: list["Outcome"]) -> None:
    """Print each error once, since the scans that share a field fail together."""
    names_by_error = defaultdict(list)
    for outcome in sorted(outcomes, key=_by_name):
        if outcome.error:
            names_by_error[outcome.error].append(outcome.name)
    for error, names in names_by_error.items():
        not_written = f" (Not written: {', '.join(names)}.)" if len(names) > 1 else ""
        say(f"mbfc: error: {error}{not_written}")


def _by_name(outcome: "Outcome") -> str:
    return outcome.name

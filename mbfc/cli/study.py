"""Carrying out a plan, and telling the user how it went."""

from collections import defaultdict
from typing import TYPE_CHECKING

from mbfc.cli.common import progress, say, warn
from mbfc.cli.process import garbage
from mbfc.errors import MbfcError

if TYPE_CHECKING:
    from mbfc.cohort.jobs import Outcome
    from mbfc.cohort.plan import Plan
    from mbfc.cohort.workers import Work


def carry_out(
    plan: "Plan", work: "Work", label: str, workers: int, scheduler: str | None = None
) -> list["Outcome"]:
    """Do ``work`` on each of the plan's groups, and write the report and the table."""
    from mbfc.cohort.workers import run_groups

    for note in plan.notes:
        say(note)
    if not plan.single:
        garbage.resume()
    running = run_groups(work, plan.groups, workers, scheduler)
    plan.start()
    outcomes = []
    for outcome in running if plan.single else progress(running, len(plan.jobs), label):
        outcomes.append(outcome)
        warn(outcome.name, outcome.warnings if outcome.status == "done" else ())
    if plan.single and outcomes[0].error:
        raise MbfcError(outcomes[0].error)
    plan.finish(outcomes)
    return outcomes


def summarise(plan: "Plan", outcomes: list["Outcome"]) -> int:
    """Say what was corrected, and return the exit status."""
    output, skips = plan.request.outputs["corrected"], plan.skips
    if skips:
        say(f"Left out {len(skips)}:")
    for outcome in sorted(skips, key=lambda o: o.name):
        say(f"mbfc: skipped: {outcome.name}: {outcome.reason}")
    if plan.single:
        verb = "Wrote" if outcomes[0].status == "done" else "Already up to date:"
        say(f"{verb} {output}. Field strength: {outcomes[0].strength:.1%} (s.d. of the log field).")
        return 0
    done, kept, failed = (sum(o.status == s for o in outcomes) for s in ("done", "kept", "failed"))
    counts = f"{done} corrected, {kept} already up to date, {failed} failed"
    say(f"{output}: {counts}{f', {len(skips)} skipped' * bool(skips)}.")
    return list_failures(outcomes)


def list_failures(outcomes: list["Outcome"]) -> int:
    """Print each error once, and return the exit status."""
    names = defaultdict(list)  # Scans that share a field fail together.
    for outcome in sorted(outcomes, key=lambda o: o.name):
        if outcome.error:
            names[outcome.error].append(outcome.name)
    for error, group in names.items():
        say(f"mbfc: error: {error}" + f" (Not written: {', '.join(group)}.)" * (len(group) > 1))
    return int(bool(names))

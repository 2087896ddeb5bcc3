"""Run as a BIDS App: correct participants, then gather the group's report and table.

Any number of participant runs may write into one folder at once. The group level corrects nothing.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from mbfc.cli.common import add_dtype, add_jobs, add_method, add_overwrite, parse_options, say, warn
from mbfc.cli.study import carry_out, list_failures, summarise
from mbfc.errors import require
from mbfc.methods import DEFAULT, resolved

if TYPE_CHECKING:
    from mbfc.cohort.plan import Request


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command line."""
    parser.add_argument("bids_dir", type=Path, metavar="BIDS_DIR", help="the raw data set")
    parser.add_argument("output_dir", type=Path, metavar="OUTPUT_DIR", help="its derivatives")
    parser.add_argument("level", choices=["participant", "group"], help="the level of analysis")
    for name, prefix in (("participant", "sub-"), ("session", "ses-")):
        parser.add_argument(
            f"--{name}-label",
            f"--{name}_label",  # As the first BIDS Apps spelt it, and launchers still do.
            nargs="+",
            action="extend",
            default=[],
            metavar="LABEL",
            help=f"with or without {prefix} (default: all)",
        )
    parser.add_argument(
        "--suffix",
        nargs="+",
        default=[],
        help="default: anatomical, and for the group those that the participants' runs took",
    )
    add_jobs(parser)
    add_overwrite(parser)

    participant = parser.add_argument_group("participant level")
    add_method(participant)
    participant.add_argument("--save-field", action="store_true", help="also write the field")
    participant.add_argument("--save-mask", action="store_true", help="and the foreground")
    add_dtype(participant)

    group = parser.add_argument_group("group level")
    group.add_argument("--report", type=Path, metavar="FILE", help="default: OUTPUT_DIR/qc.html")
    group.add_argument("--table", type=Path, metavar="FILE", help="default: OUTPUT_DIR/qc.tsv")


def run(arguments: argparse.Namespace) -> int:
    """Run one level."""
    from mbfc.cohort.jobs import Recipe
    from mbfc.cohort.plan import Request
    from mbfc.io.discovery.bids import DESCRIPTION, is_root

    a = arguments
    require(a.jobs >= 1, f"--jobs must be 1 or more, not {a.jobs}.")
    require(a.bids_dir.is_dir(), f"{a.bids_dir}: no such folder. Check the path.")
    require(
        is_root(a.bids_dir),
        f"{a.bids_dir}: it has no {DESCRIPTION}. Give the root of a BIDS data set, or use mbfc "
        "correct for a plain folder.",
    )
    kinds = ["corrected", *["field"] * a.save_field, *["mask"] * a.save_mask]
    request = Request(
        inputs=[a.bids_dir],
        outputs=dict.fromkeys(kinds, a.output_dir),
        recipe=Recipe(*resolved(a.method, parse_options(a.option)), dtype=a.dtype, device=a.device),
        overwrite=a.overwrite,
        participants=a.participant_label,
        sessions=a.session_label,
        suffixes=a.suffix,
    )
    return (_group if a.level == "group" else _participant)(request, a)


def _participant(request: "Request", a: argparse.Namespace) -> int:
    from mbfc.cohort.bids import logs
    from mbfc.cohort.plan import make_plan
    from mbfc.cohort.running import run_group

    require(
        not (a.report or a.table),
        "--report and --table belong to the group level. Run that once the participants are done.",
    )
    plan = make_plan(request)
    outcomes = carry_out(plan, run_group, "Correcting", a.jobs)
    status = summarise(plan, outcomes)
    logs.update(a.output_dir, outcomes)
    return status


def _group(request: "Request", a: argparse.Namespace) -> int:
    from dataclasses import replace

    from mbfc.cohort.bids.review import review, review_plan
    from mbfc.cohort.jobs import Recipe

    # Launchers send one set of options to both levels, so this is no error.
    if request.recipe != Recipe(DEFAULT) or len(request.outputs) > 1:
        say("mbfc: warning: the options of the participant level have no effect on the group's.")
    report, table = a.report or a.output_dir / "qc.html", a.table or a.output_dir / "qc.tsv"
    plan = review_plan(replace(request, recipe=Recipe(DEFAULT), report=report, table=table))
    outcomes = carry_out(plan, partial(review, a.output_dir), "Reading", a.jobs)
    for outcome in sorted(outcomes, key=lambda o: o.name):
        warn(outcome.name, [outcome.reason] * (outcome.status == "missing"))
    kept, failed, missing = (
        sum(o.status == status for o in outcomes) for status in ("kept", "failed", "missing")
    )
    say(f"Wrote {report} and {table}: {kept} corrected, {failed} failed, {missing} missing.")
    return list_failures(outcomes)

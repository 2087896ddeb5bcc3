"""Run as a BIDS App: correct participants, then gather the group's report and table.

Any number of participant runs may write into one folder at once. The group level corrects nothing.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from mbfc import __version__
from mbfc.cli import common
from mbfc.cli.study import correct_study, review_study
from mbfc.errors import require
from mbfc.methods import DEFAULT

if TYPE_CHECKING:
    from mbfc.cohort.request import Request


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
    common.add_jobs(parser)
    common.add_overwrite(parser)
    # Every BIDS App answers these two, and a container's entry point is this command.
    parser.add_argument("-v", "--version", action="version", version=f"mbfc {__version__}")
    parser.add_argument(
        "--skip-bids-validator",
        "--skip_bids_validator",
        action="store_true",
        help="has no effect, since mbfc runs no validator",
    )

    participant = parser.add_argument_group("participant level")
    common.add_method(participant)
    participant.add_argument("--save-field", action="store_true", help="also write the field")
    participant.add_argument("--save-mask", action="store_true", help="and the foreground")
    common.add_dtype(participant)

    fit = parser.add_argument_group(
        "where to fit, at the participant level (give a derivatives folder, such as fMRIPrep's)"
    )
    common.add_masks(fit)
    fit.add_argument(
        "--share-field",
        action="store_true",
        help="fit one field to the scans of each session, which keeps their ratios",
    )

    group = parser.add_argument_group("group level")
    group.add_argument("--report", type=Path, metavar="FILE", help="default: OUTPUT_DIR/qc.html")
    group.add_argument("--table", type=Path, metavar="FILE", help="default: OUTPUT_DIR/qc.tsv")
    common.add_group_by(group)


def run(arguments: argparse.Namespace) -> int:
    """Run one level."""
    request = _request_of(arguments)
    if arguments.level == "group":
        return _run_group_level(request, arguments)
    return _run_participant_level(request, arguments)


def _request_of(arguments: argparse.Namespace) -> "Request":
    """Return what the participant level is asked to do."""
    from mbfc.cohort.request import Request
    from mbfc.io.discovery.bids import DESCRIPTION, is_root

    root, output = arguments.bids_dir, arguments.output_dir
    common.check_jobs(arguments)
    require(root.is_dir(), f"{root}: no such folder. Check the path.")
    require(
        is_root(root),
        f"{root}: it has no {DESCRIPTION}. Give the root of a BIDS data set, or use mbfc "
        "correct for a plain folder.",
    )
    outputs = {"corrected": output}
    if arguments.save_field:
        outputs["field"] = output
    if arguments.save_mask:
        outputs["mask"] = output
    return Request(
        inputs=[root],
        outputs=outputs,
        recipe=common.recipe_of(arguments),
        mask=arguments.mask,
        weights=arguments.weights,
        overwrite=arguments.overwrite,
        share_field=arguments.share_field,
        share_by_session=True,  # So no result depends on how the study is split into runs.
        participants=arguments.participant_label,
        sessions=arguments.session_label,
        suffixes=arguments.suffix,
    )


def _run_participant_level(request: "Request", arguments: argparse.Namespace) -> int:
    from mbfc.cohort.planner import make_plan

    require(
        not (arguments.report or arguments.table),
        "--report and --table belong to the group level. Run that once the participants are done.",
    )
    if arguments.group_by is not None:  # Launchers send one set of options to both levels.
        common.say("mbfc: warning: --group-by has no effect at the participant level.")
    return correct_study(make_plan(request), workers=arguments.jobs)


def _run_group_level(request: "Request", arguments: argparse.Namespace) -> int:
    from mbfc.cohort.bids.review import review_plan
    from mbfc.cohort.jobs import Recipe

    output = arguments.output_dir
    without_options = replace(
        request,
        outputs={"corrected": output},
        recipe=Recipe(DEFAULT),
        mask=None,
        weights=None,
        share_field=False,
    )
    if request != without_options:  # Launchers send one set of options to both levels.
        common.say(
            "mbfc: warning: the options of the participant level have no effect on the group's."
        )
    request = replace(
        without_options,
        report=arguments.report or output / "qc.html",
        table=arguments.table or output / "qc.tsv",
        group_by=arguments.group_by,
    )
    return review_study(review_plan(request), workers=arguments.jobs)

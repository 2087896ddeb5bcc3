"""Correct a scan, a folder, a DICOM series or a BIDS data set.

A file in gives a file out. Several files or a folder give a folder with the same names, and running
the same command again does only what is missing or out of date.
"""

import argparse
from pathlib import Path

from mbfc.cli import common
from mbfc.cli.study import correct_study
from mbfc.errors import require


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command line."""
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="files or folders")
    parser.add_argument("-o", "--output", required=True, type=Path, help="a file or a folder")
    common.add_method(parser)

    fit = parser.add_argument_group("where to fit (a folder of masks is matched to scans by name)")
    common.add_masks(fit)
    fit.add_argument(
        "--volume",
        type=int,
        metavar="N",
        help="of a series, from 0 (default: the b=0 mean, or the mean)",
    )
    fit.add_argument(
        "--share-field",
        action="store_true",
        help="fit one field to all inputs, which keeps their ratios (echoes always share one)",
    )

    write = parser.add_argument_group(
        "what to write (each PATH is a folder when the output is one)"
    )
    write.add_argument("--field", type=Path, metavar="PATH", help="the multiplicative field")
    write.add_argument(
        "--save-mask", type=Path, metavar="PATH", help="the foreground that was used"
    )
    write.add_argument("--memberships", type=Path, metavar="PATH", help="the classes of s2dnets")
    write.add_argument("--report", type=Path, metavar="FILE", help="an HTML page to check by eye")
    write.add_argument("--table", type=Path, metavar="FILE", help="a row per scan, .tsv or .csv")
    common.add_group_by(write)
    write.add_argument("--dicom", action="store_true", help="write classic DICOM series as DICOM")
    common.add_dtype(write)
    common.add_overwrite(write)

    study = parser.add_argument_group("many scans")
    common.add_jobs(study)
    study.add_argument(
        "--scheduler", metavar="ADDRESS", help="a Dask scheduler, as tcp://HOST:PORT"
    )
    study.add_argument(
        "--participant", nargs="+", default=[], metavar="LABEL", help="BIDS subjects"
    )
    study.add_argument(
        "--suffix", nargs="+", default=[], help="BIDS suffixes (default: anatomical)"
    )


def run(arguments: argparse.Namespace) -> int:
    """Plan, correct and report."""
    from mbfc.cohort.planner import make_plan
    from mbfc.cohort.request import Request

    common.check_jobs(arguments)
    recipe = common.recipe_of(arguments, volume=arguments.volume)
    _check_flags_agree(arguments, recipe.method)
    outputs = {
        "corrected": arguments.output,
        "field": arguments.field,
        "mask": arguments.save_mask,
        "memberships": arguments.memberships,
    }
    request = Request(
        inputs=arguments.inputs,
        outputs={kind: path for kind, path in outputs.items() if path},
        recipe=recipe,
        mask=arguments.mask,
        weights=arguments.weights,
        report=arguments.report,
        table=arguments.table,
        group_by=arguments.group_by,
        dicom=arguments.dicom,
        overwrite=arguments.overwrite,
        share_field=arguments.share_field,
        participants=arguments.participant,
        suffixes=arguments.suffix,
    )
    return correct_study(make_plan(request), workers=arguments.jobs, scheduler=arguments.scheduler)


def _check_flags_agree(arguments: argparse.Namespace, method: str) -> None:
    """Refuse a flag that the others would leave with no effect."""
    if arguments.scheduler:
        require(arguments.jobs == 1, "--jobs and --scheduler exclude each other. Keep one.")
    if arguments.memberships:
        require(method == "s2dnets", "--memberships needs --method s2dnets.")
    if arguments.dicom:
        require(not arguments.dtype, "--dicom stores 16 bits with a scale. Leave out --dtype.")
    if arguments.group_by is not None:
        require(arguments.report or arguments.table, "--group-by needs --report or --table.")

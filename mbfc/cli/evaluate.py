"""Compare methods on a folder of scans, and write a table, paired statistics and a figure.

Beside sub01_T1w.nii.gz, these files add figures: sub01_tissue (CV, CJV, CNR, Dice), sub01_clean
(PSNR, SSIM) and sub01_field (field error). They may also be named sub01_T1w_tissue and so on.
"""

import argparse
from pathlib import Path

from mbfc.cli.common import add_overwrite, method_or_folder, progress
from mbfc.cli.process import garbage
from mbfc.methods import DEFAULT, create_method


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command line."""
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        type=Path,
        help="a folder for scores.csv, statistics.csv and scores.png",
    )
    parser.add_argument(
        "--methods",
        nargs="+",
        type=method_or_folder,
        default=["n4", DEFAULT],
        metavar="NAME",
        help="names or folders; the first is the tests' reference (default: %(default)s)",
    )
    parser.add_argument(
        "--grey",
        type=int,
        nargs="+",
        default=[2],
        metavar="N",
        help="tissue labels of grey matter (default: 2)",
    )
    parser.add_argument(
        "--white",
        type=int,
        nargs="+",
        default=[3],
        metavar="N",
        help="and of white matter (default: 3)",
    )
    add_overwrite(parser)


def run(arguments: argparse.Namespace) -> int:
    """Score every scan with every method."""
    from mbfc.evaluation.study import score_folder

    methods = {name: create_method(name, {}) for name in arguments.methods}
    garbage.resume()
    failures = score_folder(
        arguments.folder,
        arguments.output,
        methods,
        grey=arguments.grey,
        white=arguments.white,
        overwrite=arguments.overwrite,
        progress=lambda scans: progress(scans, len(scans), "Evaluating"),
    )
    return int(failures > 0)

"""Correct a generated phantom, or a scan of yours, and draw before, field and after."""

import argparse
from pathlib import Path

from mbfc.cli.common import say, warn
from mbfc.methods import DEFAULT, METHODS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command line."""
    parser.add_argument("scan", nargs="?", type=Path, help="default: a generated phantom")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("demo"),
        help="a folder (default: demo); its earlier results are replaced",
    )
    parser.add_argument("--method", default=DEFAULT, choices=METHODS, help="default: %(default)s")


def run(arguments: argparse.Namespace) -> int:
    """Write the scan, its field, the result and a picture of them."""
    from mbfc.cohort.qc.comparison import draw_comparison
    from mbfc.correction.scans import estimate_scan, reference_of
    from mbfc.io.read_write import read_scan, write_scan
    from mbfc.io.staging import Staging, check_outputs
    from mbfc.methods import create_method
    from mbfc.simulation.phantom import phantom_scan

    paths = {name: arguments.output / f"{name}.nii.gz" for name in ("before", "field", "after")}
    picture = arguments.output / "comparison.png"
    inputs = [arguments.scan] if arguments.scan else []
    check_outputs([*paths.values(), picture], inputs, overwrite=True)
    scan = read_scan(arguments.scan) if arguments.scan else phantom_scan()
    estimate = estimate_scan(create_method(arguments.method, {}), scan)
    warn(scan.name, estimate.warnings)
    field = estimate.field
    volumes = {"before": scan.data, "field": scan.spatial(field), "after": scan.divided_by(field)}
    with Staging() as staging:
        for name, values in volumes.items():
            write_scan(values, scan, staging.path(paths[name]), derived=name == "field")
        draw_comparison(reference_of(scan), field, scan.grid, staging.path(picture))
    say(
        f"Corrected {scan.name} with {arguments.method}. "
        f"Field strength: {estimate.strength:.1%}. See {picture}"
    )
    return 0

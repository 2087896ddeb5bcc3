"""Divide a scan by a saved field, such as one from another contrast."""

import argparse
from pathlib import Path

from mbfc.cli.common import add_dtype, add_overwrite, say, warn
from mbfc.errors import naming, require


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command line."""
    parser.add_argument("input", type=Path, help="a scan; every volume of a series is divided")
    parser.add_argument("--field", required=True, type=Path, help="the multiplicative field")
    parser.add_argument("-o", "--output", required=True, type=Path)
    parser.add_argument("--resample", action="store_true", help="accept a field on another grid")
    add_dtype(parser)
    add_overwrite(parser)


def run(arguments: argparse.Namespace) -> int:
    """Apply the field as it is given."""
    import numpy as np

    from mbfc.io.files import check_fits, check_format, read_scan, write_scan
    from mbfc.io.masks import aligned
    from mbfc.io.staging import Staging, check_outputs

    a = arguments
    check_format(a.output, dtype=a.dtype)
    check_outputs([a.output], [a.input, a.field], overwrite=a.overwrite)
    scan, saved = read_scan(a.input), read_scan(a.field)
    check_fits(a.output, scan.data.shape)
    with naming(a.field):
        require(
            np.isfinite(saved.data).all() and saved.data.min() > 0,
            "a field must be finite and positive. If this is a log field, take its exponential.",
        )
        field = aligned(saved, scan, 1 if a.resample else None, beyond="nearest")
    with naming(a.output), Staging() as staging:
        notes = write_scan(scan.divided_by(field), scan, staging.path(a.output), dtype=a.dtype)
    warn(a.output, notes)
    say(f"Wrote {a.output}.")
    return 0

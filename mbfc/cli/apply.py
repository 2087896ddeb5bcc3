"""Divide a scan by a saved field, such as one from another contrast."""

import argparse
from pathlib import Path

from mbfc.cli.common import add_dtype, add_overwrite, say, warn
from mbfc.errors import naming, require


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command line."""
    parser.add_argument("input", type=Path, help="a scan, which may be complex or a series")
    parser.add_argument("--field", required=True, type=Path, help="the multiplicative field")
    parser.add_argument("-o", "--output", required=True, type=Path)
    parser.add_argument("--resample", action="store_true", help="accept a field on another grid")
    add_dtype(parser)
    add_overwrite(parser)


def run(arguments: argparse.Namespace) -> int:
    """Apply the field as it is given."""
    import numpy as np

    from mbfc.io.gradients import tables_beside
    from mbfc.io.masks import aligned
    from mbfc.io.read_write import check_fits, check_format, read_scan, write_scan
    from mbfc.io.staging import Staging, check_outputs

    a = arguments
    check_format(a.output, dtype=a.dtype)
    check_outputs([a.output], [a.input, a.field], overwrite=a.overwrite)
    scan, saved = read_scan(a.input, allow_complex=True), read_scan(a.field)
    with naming(scan.name):
        doubts = scan.scan_type.check_divided()
    check_fits(a.output, scan.data.shape)
    tables = tables_beside(scan, a.output)
    check_outputs([a.output, *tables], [a.input, a.field], overwrite=a.overwrite)
    with naming(a.field):
        require(
            np.isfinite(saved.data).all() and saved.data.min() > 0,
            "a field must be finite and positive. If this is a log field, take its exponential.",
        )
        field = aligned(saved, scan, 1 if a.resample else None, beyond="nearest")
    with naming(a.output), Staging() as staging:
        corrected = scan.divided_by(field, in_place=True)
        notes = write_scan(corrected, scan, staging.path(a.output), dtype=a.dtype)
        for path, text in tables.items():
            staging.path(path).write_text(text, encoding="utf-8")
    warn(scan.name, [*doubts, *scan.warnings])
    warn(a.output, notes)
    say(f"Wrote {a.output}.")
    return 0

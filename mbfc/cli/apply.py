"""Divide a scan by a saved field, such as one from another contrast."""

import argparse
from pathlib import Path

from mbfc.cli.common import add_dtype, add_overwrite, say, warn
from mbfc.errors import naming


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command line."""
    parser.add_argument("input", type=Path, help="a scan, which may be complex or a series")
    parser.add_argument("--field", required=True, type=Path, help="the multiplicative field")
    parser.add_argument("-o", "--output", required=True, type=Path)
    parser.add_argument("--resample", action="store_true", help="accept a field on another grid")
    add_dtype(parser)
    add_overwrite(parser)


def run(arguments: argparse.Namespace) -> int:
    """Apply the field as it is given, without scaling it."""
    from mbfc.correction.saved_field import field_on_grid
    from mbfc.io.gradients import bval_file, table_paths, tables_beside
    from mbfc.io.read_write import check_fits, check_format, read_scan, write_scan
    from mbfc.io.staging import Staging, check_outputs
    from mbfc.io.text import write_text

    output = arguments.output
    inputs = [arguments.input, arguments.field]
    check_format(output, dtype=arguments.dtype)
    check_outputs([output], inputs, overwrite=arguments.overwrite)

    scan = read_scan(arguments.input, allow_complex=True)
    saved_field = read_scan(arguments.field)
    with naming(scan.name):
        scan_warnings = [*scan.scan_type.check_divided(), *scan.warnings]
    check_fits(output, scan.data.shape)
    # Only the scan's header tells whether a bval and a bvec are written too.
    tables = tables_beside(scan, output)
    check_outputs([output, *tables], inputs, overwrite=arguments.overwrite)
    with naming(arguments.field):
        field, field_warnings = field_on_grid(saved_field, scan, resample=arguments.resample)

    stale_tables = []
    if output.exists() and not (tables or bval_file(scan.path)):
        stale_tables = [path for path in table_paths(output).values() if path.exists()]

    corrected = scan.divided_by(field, in_place=True)
    with naming(output), Staging() as staging:
        output_warnings = write_scan(corrected, scan, staging.path(output), dtype=arguments.dtype)
        for path, text in tables.items():
            write_text(staging.path(path), text)
    warn(scan.name, scan_warnings)
    warn(arguments.field, field_warnings)
    warn(output, output_warnings)
    for path in stale_tables:
        warn(path, ["it is from an earlier run, and does not fit this result."])
    say(f"Wrote {output}.")
    return 0

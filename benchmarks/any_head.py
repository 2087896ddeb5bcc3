"""Test the papers' networks on heads unlike those of IXI, and publish the table."""

from collections.abc import Sequence

from benchmarks.cases.any_head import any_head_cases
from benchmarks.harness.names import ANY_HEAD_CORRECTORS
from benchmarks.harness.suites import run_suite
from benchmarks.harness.tables import any_head_table


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    run_suite(argv, __doc__, any_head_cases, ANY_HEAD_CORRECTORS, [any_head_table])


if __name__ == "__main__":
    main()

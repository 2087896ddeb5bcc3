"""Test how steady the default is on real people, beside ANTs and n4, and publish the tables."""

from collections.abc import Sequence
from functools import partial

from benchmarks.cases.people import people_cases
from benchmarks.harness.names import STEADINESS_CORRECTORS
from benchmarks.harness.suites import run_suite
from benchmarks.harness.tables import steadiness_table


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    tables = [partial(steadiness_table, statistic=statistic) for statistic in ("mean", "worst")]
    run_suite(argv, __doc__, people_cases, STEADINESS_CORRECTORS, tables)


if __name__ == "__main__":
    main()

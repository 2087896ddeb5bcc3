"""Test how steady the default is on real people, beside ANTs and n4, and publish the tables."""

from collections.abc import Sequence

from benchmarks.cases.people import people_cases
from benchmarks.harness.arguments import parser_for
from benchmarks.harness.names import STEADINESS_CORRECTORS
from benchmarks.harness.published import Published
from benchmarks.harness.scoring import score_cases
from benchmarks.harness.tables import steadiness_table, write_all_tables


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = parser_for(__doc__, cache=True)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--only", nargs="+", metavar="NAME", help="rescore only these correctors")
    choice.add_argument(
        "--dev", nargs="+", metavar="NAME", help="print scores on validation data; publish nothing"
    )
    arguments = parser.parse_args(argv)
    correctors = arguments.dev or arguments.only or STEADINESS_CORRECTORS
    cases = people_cases(arguments.data, "dev" if arguments.dev else "test")
    rows = score_cases(correctors, cases, arguments.cache)

    published = Published({}, {}) if arguments.dev else Published.load()
    published.record(rows)
    if arguments.dev:
        print(steadiness_table(published, correctors, statistic="mean"))
        print(steadiness_table(published, correctors, statistic="worst"))
    else:
        published.save()
        write_all_tables(published)


if __name__ == "__main__":
    main()

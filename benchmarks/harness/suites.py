"""The command line of a benchmark that scores one suite of cases."""

from collections.abc import Callable, Sequence

from benchmarks.cases.base import Suite
from benchmarks.harness.arguments import parser_for
from benchmarks.harness.published import Published
from benchmarks.harness.scoring import score_cases
from benchmarks.harness.tables import write_all_tables


def run_suite(
    argv: Sequence[str] | None,
    description: str,
    suite: Suite,
    usual_correctors: Sequence[str],
    tables: Sequence[Callable[[Published, Sequence[str]], str]],
) -> None:
    """Score and publish the test cases, or with ``--dev`` print ``tables`` of validation cases."""
    parser = parser_for(description, cache=True)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--only", nargs="+", metavar="NAME", help="rescore only these correctors")
    choice.add_argument(
        "--dev", nargs="+", metavar="NAME", help="print scores on validation data; publish nothing"
    )
    arguments = parser.parse_args(argv)
    correctors = arguments.dev or arguments.only or usual_correctors
    cases = suite(arguments.data, "dev" if arguments.dev else "test")
    rows = score_cases(correctors, cases, arguments.cache)

    published = Published({}, {}) if arguments.dev else Published.load()
    published.record(rows)
    if arguments.dev:
        for table in tables:
            print(table(published, correctors))
    else:
        published.save()
        write_all_tables(published)

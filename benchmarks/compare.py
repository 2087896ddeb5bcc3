"""Score the methods beside ANTs, and rewrite the tables and the figure that show those scores."""

from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

from benchmarks.cases.heads import head_cases
from benchmarks.cases.real import field_free_cases, two_contrast_cases
from benchmarks.cases.scans import added_field_cases, ixi_cases, phantom_cases
from benchmarks.cases.shapes import shape_cases
from benchmarks.harness.arguments import parser_for
from benchmarks.harness.names import ALL_CORRECTORS, ITK_N4, MAIN_CORRECTORS, METRIC_TITLES
from benchmarks.harness.pages import markdown_table
from benchmarks.harness.published import Published
from benchmarks.harness.scoring import score_cases
from benchmarks.harness.tables import draw_comparison, paired_metrics, write_all_tables
from mbfc.evaluation import cohens_d, wilcoxon_bonferroni
from mbfc.evaluation.tables import by_metric
from mbfc.methods import METHODS

# Each suite, and the correctors whose scores on it are published.
SUITES = {
    field_free_cases: MAIN_CORRECTORS,
    two_contrast_cases: MAIN_CORRECTORS,
    shape_cases: MAIN_CORRECTORS,
    head_cases: ALL_CORRECTORS,
    ixi_cases: ALL_CORRECTORS,
    added_field_cases: ALL_CORRECTORS,
    phantom_cases: ALL_CORRECTORS,
}


def rescore(data: Path, correctors: Sequence[str], cache: Path) -> None:
    """Score these correctors on the test cases and publish that. The others keep their scores."""
    published = Published.load()
    for suite, published_for in SUITES.items():
        chosen = [corrector for corrector in correctors if corrector in published_for]
        if chosen:
            published.record(score_cases(chosen, suite(data, "test"), cache / "test"))
    for method in METHODS:
        if method in correctors:
            add_paired_tests(published, method)
    published.save()
    write_all_tables(published)
    draw_comparison(published)


def add_paired_tests(published: Published, method: str) -> None:
    """Test a method's scores against those of ITK's N4, subject by subject."""
    for metric in paired_metrics(published):
        score, reference = published.scores[metric][method], published.scores[metric][ITK_N4]
        if score.subjects.keys() != reference.subjects.keys():
            raise SystemExit(
                f"{metric}: the subjects are not those of the published scores. Use the same data, "
                "or leave out --only to score every corrector."
            )
        ours = [score.subjects[subject] for subject in reference.subjects]
        theirs = list(reference.subjects.values())
        p_value = wilcoxon_bonferroni({method: ours, ITK_N4: theirs}, ITK_N4)[method]
        score.p_value = min(1.0, len(METHODS) * p_value)  # The table tests every method.
        score.cohens_d = cohens_d(ours, theirs)


def development_table(data: Path, correctors: Sequence[str], cache: Path) -> str:
    """Return the correctors' means on the development cases."""
    rows = []
    for suite in SUITES:
        results = score_cases(correctors, suite(data, "dev"), cache / "dev")
        for metric, scores in by_metric(results).items():
            means = [f"{fmean(scores[corrector]):.3f}" for corrector in correctors]
            rows.append([METRIC_TITLES[metric], *means])
    return markdown_table(["Test", *correctors], rows)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = parser_for(__doc__, cache=True)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument(
        "--only",
        nargs="+",
        choices=ALL_CORRECTORS,
        default=ALL_CORRECTORS,
        metavar="CORRECTOR",
        help="score only these, and keep the published scores of the others",
    )
    mode.add_argument(
        "--dev",
        nargs="+",
        metavar="CORRECTOR",
        help="print the scores of these on development cases, and publish nothing; "
        "a method may have options, as in 'n4 shrink=2'",
    )
    arguments = parser.parse_args(argv)
    if arguments.dev:
        print(development_table(arguments.data, arguments.dev, arguments.cache))
    else:
        rescore(arguments.data, arguments.only, arguments.cache)


if __name__ == "__main__":
    main()

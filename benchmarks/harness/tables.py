"""Every table that is made from the published figures, and the page on which it stands."""

from collections.abc import Sequence
from statistics import median

from benchmarks.harness import pages
from benchmarks.harness.names import (
    ALL_CORRECTORS,
    ANTS_DEFAULTS,
    ANY_HEAD_CORRECTORS,
    ANY_HEAD_TITLES,
    FLOOR,
    ITK_N4,
    MAIN_CORRECTORS,
    METRIC_TITLES,
    NO_CORRECTION,
    STEADINESS_CORRECTORS,
    STEADINESS_TITLES,
)
from benchmarks.harness.pages import format_ratio, markdown_table, model_card, write_table
from benchmarks.harness.published import Published, Score, Timing
from mbfc.methods import DEFAULT, METHODS

# The rows of the README's two tables.
HEADLINE_METRICS = (
    "cv",
    "grey_volume_change",
    "known_field",
)
HEADLINE_STEADINESS = ("added", "jump", "border", "resolution", "visits", "diffuse_lesion")
# Only MAIN_CORRECTORS are scored on these.
REAL_METRICS = ("invented_real", "strong_field", "faint_field", "two_contrasts")
SHAPE_METRICS = ("long_body", "stitched_body", "slab", "noisy_head")
# ALL_CORRECTORS are scored on these.
COMMON_METRICS = (
    "known_field",
    "invented_simulated",
    "unfamiliar_field",
    "lesion",
    "cjv",
    "cv",
    "added_field",
    "phantom",
    "phantom_masked",
)
_SIGNIFICANT = 0.05


def write_all_tables(published: Published) -> None:
    """Bring the README, the manual and the model cards in line with the published figures."""
    headline = means_table(published, HEADLINE_METRICS, MAIN_CORRECTORS, decimals=1, seconds=True)
    write_table("README.md", "headline", headline)
    steadiness = steadiness_table(published, STEADINESS_CORRECTORS, metrics=HEADLINE_STEADINESS)
    write_table("README.md", "steadiness", steadiness)
    for statistic in ("mean", "worst"):
        table = steadiness_table(published, STEADINESS_CORRECTORS, statistic=statistic)
        write_table("docs/steadiness.md", statistic, table)

    write_table("docs/any_head.md", "scores", any_head_table(published, ANY_HEAD_CORRECTORS))

    real = means_table(published, REAL_METRICS + SHAPE_METRICS, MAIN_CORRECTORS, decimals=2)
    write_table("docs/results.md", "real", real)
    write_table(model_card(DEFAULT), "real", real)

    write_table("docs/results.md", "comparison", comparison_table(published, ALL_CORRECTORS))
    for method in METHODS:
        correctors = (NO_CORRECTION, ITK_N4, method)
        write_table(model_card(method), "results", comparison_table(published, correctors))

    write_table("docs/benchmarks.md", "subjects", subjects_table(published))
    write_table("docs/benchmarks.md", "effect sizes", effect_size_table(published))
    write_table("docs/benchmarks.md", "p-values", p_value_table(published))
    write_table("docs/speed.md", "commands", timing_table(published.timings))


def means_table(
    published: Published,
    metrics: Sequence[str],
    correctors: Sequence[str],
    *,
    decimals: int,
    seconds: bool = False,
) -> str:
    """Return a row of means for each metric. A cell that was not measured stays empty."""
    rows = []
    for metric in metrics:
        scores = published.scores[metric]
        cells = [
            f"{scores[name].mean:.{decimals}f}" if name in scores else "" for name in correctors
        ]
        rows.append([METRIC_TITLES[metric], *cells])
    if seconds:
        rows.append(_seconds_row(published, correctors))
    return markdown_table(["Test", *correctors], rows)


def steadiness_table(
    published: Published,
    correctors: Sequence[str],
    *,
    statistic: str = "mean",
    metrics: Sequence[str] = tuple(STEADINESS_TITLES),
) -> str:
    """Return the ``mean`` or the ``worst`` of the scans' scores, for each test that was run."""
    rows = []
    for metric in metrics:
        if metric not in published.scores:
            continue
        scores = [published.scores[metric][name] for name in correctors]
        values = [s.mean if statistic == "mean" else max(s.subjects.values()) for s in scores]
        cells = [f"{value:.1f}" for value in values]
        rows.append([STEADINESS_TITLES[metric], len(scores[0].subjects), *cells])
    return markdown_table(["Test, in %", "Scans", *correctors], rows)


def any_head_table(published: Published, correctors: Sequence[str]) -> str:
    """Return the median of the scans' scores, and in brackets the worst."""
    rows = []
    for metric, title in ANY_HEAD_TITLES.items():
        if not set(correctors) <= set(published.scores.get(metric, ())):
            continue  # Not all of them have taken this test yet.
        scores = [published.scores[metric][name].subjects.values() for name in correctors]
        cells = [f"{median(values):.2f} ({max(values):.2f})" for values in scores]
        rows.append([title, len(scores[0]), *cells])
    return markdown_table(["Test: median (worst)", "Scans", *correctors], rows)


def comparison_table(published: Published, correctors: Sequence[str]) -> str:
    """Return the tests that every method takes, with marks against ITK's N4, and the costs."""
    rows = []
    for metric in COMMON_METRICS:
        cells = [_marked_mean(published.scores[metric], metric, name) for name in correctors]
        rows.append([METRIC_TITLES[metric], *cells])
    timings = published.timings
    memory = [
        f"{timings[name].peak_megabytes:.0f}" if name in timings else "" for name in correctors
    ]
    rows.append(_seconds_row(published, correctors))
    rows.append(["Peak memory for a 1 mm head, MB", *memory])
    return markdown_table(["Test", *correctors], rows)


def _seconds_row(published: Published, correctors: Sequence[str]) -> list[str]:
    timings = published.timings
    cells = [
        f"{timings[name].command_seconds:.1f}" if name in timings else "" for name in correctors
    ]
    return ["Seconds for a 1 mm head", *cells]


def _marked_mean(scores: dict[str, Score], metric: str, corrector: str) -> str:
    """Return a mean: bold if it is the best, ▲ if worse than ITK's N4, † if it differs from it."""
    score = scores[corrector]
    if metric == "cjv":
        text = f"{score.mean:.3f}"
    elif score.mean < 10:
        text = f"{score.mean:.2f}"
    else:
        text = f"{score.mean:.1f}"
    best = min(scores[name].mean for name in ALL_CORRECTORS if name != NO_CORRECTION)
    if corrector != NO_CORRECTION and score.mean == best:
        text = f"**{text}**"
    if corrector in METHODS and score.mean > scores[ITK_N4].mean:
        text += " ▲"
    if score.p_value is not None and score.p_value < _SIGNIFICANT:
        text += " †"
    return text


def subjects_table(published: Published) -> str:
    """Return each volume's score on the tests of real anatomy, which have few subjects."""
    correctors = [name for name in MAIN_CORRECTORS if name != NO_CORRECTION]
    rows = []
    for metric in REAL_METRICS:
        scores = published.scores[metric]
        for subject in scores[DEFAULT].subjects:
            cells = [f"{scores[name].subjects[subject]:.1f}" for name in correctors]
            rows.append([METRIC_TITLES[metric], f"`{subject}`", *cells])
    return markdown_table(["Test", "Volume", *correctors], rows)


def paired_metrics(published: Published) -> list[str]:
    """Return the metrics that have enough subjects for a paired test against ITK's N4."""
    return [
        metric for metric in COMMON_METRICS if len(published.scores[metric][ITK_N4].subjects) > 1
    ]


def effect_size_table(published: Published) -> str:
    """Return each method's Cohen's d against ITK's N4."""
    rows = []
    for metric in paired_metrics(published):
        scores = published.scores[metric]
        cells = [f"{scores[method].cohens_d:+.1f}" for method in METHODS]
        rows.append([METRIC_TITLES[metric], len(scores[ITK_N4].subjects), *cells])
    return markdown_table(["Test", "Subjects", *METHODS], rows)


def p_value_table(published: Published) -> str:
    """Return each method's p-value against ITK's N4."""
    rows = []
    for metric in paired_metrics(published):
        cells = [f"{published.scores[metric][method].p_value:.1g}" for method in METHODS]
        rows.append([METRIC_TITLES[metric], *cells])
    return markdown_table(["Test", *METHODS], rows)


def timing_table(timings: dict[str, Timing]) -> str:
    """Return each corrector's cost on one head, beside that of ANTs and that of the files alone."""
    heading = [
        "Corrector",
        "Whole command, s",
        "Times the floor",
        "Times as fast as ANTs",
        "In process, s",
        "In process, times as fast as ANTs",
        "Peak memory, MB",
    ]
    ants, floor = timings[ANTS_DEFAULTS], timings[FLOOR]
    rows = []
    for corrector, timing in timings.items():
        whole, computing = timing.command_seconds, timing.in_process_seconds
        whole_cells = [
            f"{whole:.2f}",
            format_ratio(whole / floor.command_seconds),
            format_ratio(ants.command_seconds / whole),
        ]
        computing_cells = ["", ""]
        if corrector != FLOOR:
            computing_cells = [
                f"{computing:.2f}",
                format_ratio(ants.in_process_seconds / computing),
            ]
        rows.append([corrector, *whole_cells, *computing_cells, f"{timing.peak_megabytes:.0f}"])
    return markdown_table(heading, rows)


def draw_comparison(published: Published) -> None:
    """Draw ``docs/comparison.png``: a panel for each test, with a bar for each corrector."""
    # Imported here, since the process that times other programs must stay small.
    from matplotlib.figure import Figure

    figure = Figure((13, 8.5), layout="constrained")
    panels = figure.subplots(3, 3, sharey=True).ravel()
    for panel, metric in zip(panels, COMMON_METRICS, strict=True):
        means = [published.scores[metric][name].mean for name in ALL_CORRECTORS]
        colours = ["#5b8fc2" if name in METHODS else "#c4c9cf" for name in ALL_CORRECTORS]
        panel.barh(ALL_CORRECTORS, means, color=colours)
        panel.set_title(METRIC_TITLES[metric], fontsize=10)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].invert_yaxis()
    figure.savefig(pages.ROOT / "docs" / "comparison.png", dpi=90)

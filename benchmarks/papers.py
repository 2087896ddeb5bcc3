"""Test each paper's claims, and write the tables of docs/papers.md and of the model cards."""

import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.ablations import corrector_of_run
from benchmarks.cases.base import Suite
from benchmarks.cases.papers import (
    ixi_against_n4_cases,
    other_scanners_against_n4_cases,
    slice_cases,
    unshaded_cases,
    volume_cases,
)
from benchmarks.cases.scans import ixi_cases
from benchmarks.harness.arguments import parser_for
from benchmarks.harness.claims import ABLATION_RUNS, CLAIMS, NETWORK_ALONE, Claim
from benchmarks.harness.names import ANTS_DEFAULTS, NO_CORRECTION
from benchmarks.harness.pages import markdown_table, model_card, published_row, write_table
from benchmarks.harness.published import Published
from benchmarks.harness.scoring import score_cases
from mbfc.bundles.folders import read_config, shipped
from mbfc.evaluation import wilcoxon_bonferroni
from mbfc.evaluation.tables import by_metric

PAGE = "docs/papers.md"
CLAIM_HEADING = (
    "Test",
    "A",
    "B",
    "Claim",
    "A in the paper",
    "B in the paper",
    "A here",
    "B here",
    "p",
    "Reproduced",
)
T1W_HEADING = (
    "Corrector",
    "Fall in white matter's CV, as a share of ANTs'",
    "Overlap of grey and white matter (CJV)",
    "Field invented where there is none, %",
)
SUITES: dict[str, tuple[str, Suite]] = {
    "ixi": ("IXI heads", ixi_cases),
    "ixi_n4": ("IXI heads", ixi_against_n4_cases),
    "other_scanners": ("Heads from other scanners", other_scanners_against_n4_cases),
    "t1w": ("Simulated T1w heads", partial(volume_cases, contrast="t1w")),
    "t2w": ("Simulated T2w heads", partial(volume_cases, contrast="t2w")),
    "gaussian": ("Slices with a Gaussian field", partial(slice_cases, recipe="gaussian")),
    "legendre": ("Slices with a Legendre field", partial(slice_cases, recipe="legendre")),
    "legendre_t2w": (
        "T2w slices with a Legendre field",
        partial(slice_cases, recipe="legendre_t2w"),
    ),
    "level40": ("Slices with a 40 % field", partial(slice_cases, recipe="level40")),
    "level60": ("Slices with a 60 % field", partial(slice_cases, recipe="level60")),
}
_METRIC_TITLES = {
    "psnr": "median PSNR, dB",
    "psnr_n4": "median PSNR against N4, dB",
    "cnr": "CNR",
    "cjv": "CJV",
    "cjv_percent": "CJV, %",
    "cv": "CV of white matter, %",
    "cv_gm": "CV of grey matter, %",
    "dice_wm": "Dice of white matter, %",
}
_HIGHER_IS_BETTER = ("psnr", "psnr_n4", "cnr", "dice_wm")
_SIGNIFICANT = 0.05


def claims_table(claims: Sequence[Claim], data: Path, cache: Path, runs: Path) -> str:
    """Test one paper's claims.

    ``runs`` holds what ``benchmarks.ablations`` trained. A claim whose runs are not there keeps its
    published row.
    """
    rows = []
    for claim in claims:
        needed_runs = [*ABLATION_RUNS.get(claim.a, ()), *ABLATION_RUNS.get(claim.b, ())]
        if not all((runs / name / "model.pt").exists() for name in needed_runs):
            print(f"Kept as published, since {runs} lacks its runs: {claim.a}, {claim.b}")
            rows.append(published_row(PAGE, describe_claim(claim)))
            continue
        correctors_a = _correctors_for(claim.a, cache, runs)
        correctors_b = _correctors_for(claim.b, cache, runs)
        _, suite = SUITES[claim.suite]
        results = score_cases([*correctors_a, *correctors_b], suite(data, "test"), cache)
        scores = by_metric(results)[claim.metric]
        scores_a = np.array([scores[corrector] for corrector in correctors_a])
        scores_b = np.array([scores[corrector] for corrector in correctors_b])
        rows.append(describe_claim(claim) + judge_claim(claim, scores_a, scores_b))
    return markdown_table(CLAIM_HEADING, rows)


def _correctors_for(label: str, cache: Path, runs: Path) -> list[str]:
    """Return the correctors behind one side of a claim: one for each seed of the training."""
    if label in ABLATION_RUNS:
        return [corrector_of_run(name, runs) for name in ABLATION_RUNS[label]]
    if label == NETWORK_ALONE:
        folder, bundle = cache / "network_alone", shipped("s2dnets")
        folder.mkdir(parents=True, exist_ok=True)
        config = read_config(bundle, "network_alone.json")
        (folder / "inference.json").write_text(json.dumps(config))
        return [f"s2dnets bundle={folder} checkpoint={bundle / 'models' / 'model.pt'}"]
    return [label]


def describe_claim(claim: Claim) -> list[str]:
    """Return the cells of a claim's row that do not depend on our scores."""
    suite_title, _ = SUITES[claim.suite]
    test = f"{suite_title}: {_METRIC_TITLES[claim.metric]}"
    in_words = (NO_CORRECTION, NETWORK_ALONE, *ABLATION_RUNS)
    labels = [label if label in in_words else f"`{label}`" for label in (claim.a, claim.b)]
    return [test, *labels, claim.wording, claim.paper_a, claim.paper_b]


def judge_claim(claim: Claim, scores_a: np.ndarray, scores_b: np.ndarray) -> list[str]:
    """Return the cells with A's figure, B's, the p-value and the verdict.

    The scores of each are ``(seeds, subjects)``.
    """
    average = np.median if claim.metric.startswith("psnr") else np.mean  # As the papers do.
    subjects_a, subjects_b = scores_a.mean(0), scores_b.mean(0)
    figure_a, figure_b = float(average(subjects_a)), float(average(subjects_b))
    p_value = wilcoxon_bonferroni({"a": list(subjects_a), "b": list(subjects_b)}, "b")["a"]
    a_is_better = figure_a > figure_b if claim.metric in _HIGHER_IS_BETTER else figure_a <= figure_b
    if claim.reaches is not None:
        verdict = "Yes" if figure_a >= claim.reaches else "No"
    elif p_value < _SIGNIFICANT:
        verdict = "Yes" if a_is_better else "No"
    else:
        verdict = "Yes" if claim.no_worse else "No clear gap"
    return [
        _format_figure(figure_a, by_seed=average(scores_a, axis=1)),
        _format_figure(figure_b, by_seed=average(scores_b, axis=1)),
        f"{p_value:.1g}",
        verdict,
    ]


def _format_figure(figure: float, *, by_seed: np.ndarray) -> str:
    """Print three or four digits, and the s.d. over seeds if there are several."""
    several_seeds = len(by_seed) > 1
    if figure < 3:
        decimals = 3
    elif figure < 20 or several_seeds:
        decimals = 2
    else:
        decimals = 1
    if several_seeds:
        return f"{figure:.{decimals}f} ± {by_seed.std(ddof=1):.{decimals}f}"
    return f"{figure:.{decimals}f}"


def t1w_table(methods: Sequence[str], data: Path, cache: Path) -> str:
    """Return what some methods do to T1-weighted heads, and the published rows of the others."""
    correctors = [ANTS_DEFAULTS, *CLAIMS]
    measured = correctors if len(methods) == len(CLAIMS) else methods
    cases = [*ixi_cases(data, "test"), *unshaded_cases(data, "test")]
    scores = by_metric(score_cases(measured, cases, cache))
    published_cv = Published.load().scores["cv"]
    uncorrected_cv = published_cv[NO_CORRECTION].mean
    fall_with_ants = uncorrected_cv - published_cv[ANTS_DEFAULTS].mean

    def row_of(corrector: str) -> list[str]:
        if corrector not in measured:
            return published_row(PAGE, [corrector])
        return [
            corrector,
            f"{(uncorrected_cv - np.mean(scores['cv'][corrector])) / fall_with_ants:.2f}",
            f"{np.mean(scores['cjv'][corrector]):.3f}",
            f"{np.mean(scores['invented_simulated'][corrector]):.1f}",
        ]

    return markdown_table(T1W_HEADING, map(row_of, correctors))


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = parser_for(__doc__, cache=True)
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="holds the ablations' runs")
    parser.add_argument(
        "--only", nargs="+", choices=CLAIMS, default=CLAIMS, help="test only these methods' claims"
    )
    arguments = parser.parse_args(argv)
    data, cache = arguments.data, arguments.cache / "test"
    for method in arguments.only:
        table = claims_table(CLAIMS[method], data, cache, arguments.runs)
        write_table(PAGE, f"claims of {method}", table)
        write_table(model_card(method), "claims", table)
    write_table(PAGE, "t1w heads", t1w_table(arguments.only, data, cache))


if __name__ == "__main__":
    main()

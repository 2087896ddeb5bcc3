"""Compare every method with ANTs and with its paper, and put the tables and figure in the docs."""

import argparse
import json
import sys
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from subprocess import run

import numpy as np
from cases import anatomy_cases, head_cases, ixi_cases, phantom_cases
from measure import publish, table
from papers import CLAIM_HEADING, HEAD_HEADING, claim_rows, head_rows
from real import REAL_SUITES, real_scores
from rows import ANTS, ITK, RAW, scores

from mbfc.evaluation import cohens_d, friedman_nemenyi, wilcoxon_bonferroni
from mbfc.evaluation.tables import by_metric, draw_scores
from mbfc.methods import METHODS

SUITES = (head_cases, ixi_cases, anatomy_cases, phantom_cases)
COLUMNS = {
    "known": "Known field, %",
    "harm": "Harm, %",
    "unseen": "Unseen fields, %",
    "cjv": "IXI CJV",
    "cv": "IXI CV WM, %",
    "anatomy": "Any anatomy, %",
    "phantom": "Phantom CV, %",
    "phantom_masked": "The same, masked",
    "lesion": "Lesion, %",
}
HEADLINE = {
    "real_harm": "Field invented on real anatomy that has none, %",
    "real_error": "Error of a known field on real anatomy, %",
    "real_faint": "Error of a faint field on real anatomy, %",
    "twins": "Disagreement between two contrasts of one scan, %",
    "anatomy": "Left of a field that was added to real scans, %",
    "cv": "Variation left in the white matter of real heads, %",
    "known": "Error of a known field on simulated heads, %",
}
Scores = dict[str, dict[str, list[float]]]


def comparison(found: Scores, rows: Sequence[str], costs: dict) -> dict[str, list[str]]:
    """Return the main table's rows. Marks give the paired test against ITK's N4."""
    cells = {row: [row] for row in rows}
    for column in COLUMNS:
        values = found[column]
        tested = {row: values[row] for row in (ITK, *METHODS)}
        p_values = wilcoxon_bonferroni(tested, ITK) if len(values[ITK]) > 1 else {}
        best = min(np.mean(values[row]) for row in rows if row != RAW)
        for row in rows:
            mean = float(np.mean(values[row]))
            digits = 3 if column == "cjv" else 2 if mean < 10 else 1
            text = f"{mean:.{digits}f}"
            text = f"**{text}**" if mean == best and row != RAW else text
            text += " ▲" * (row in METHODS and mean > float(np.mean(values[ITK])))
            cells[row].append(text + " †" * (p_values.get(row, 1) < 0.05))
    for row in rows:
        cost = costs.get(row)
        cells[row] += [f"{cost['seconds']:.1f}", f"{cost['megabytes']:.0f}"] if cost else ["", ""]
    return cells


def statistics(found: Scores) -> str:
    """Return each method's effect size and p-value against ITK's N4, and the ranking's test."""
    columns = [column for column in COLUMNS if len(found[column][ITK]) > 1]
    lines = [[row] for row in (*METHODS, "Friedman's p", "Subjects")]
    for column in columns:
        tested = {row: found[column][row] for row in (ITK, *METHODS)}
        cells = [
            f"{cohens_d(tested[row], tested[ITK]):+.1f} ({p:.1g})"
            for row, p in wilcoxon_bonferroni(tested, ITK).items()
        ]
        cells += [f"{friedman_nemenyi(tested).p_value:.0e}", str(len(tested[ITK]))]
        for line, cell in zip(lines, cells, strict=True):
            line.append(cell)
    return table(["", *(COLUMNS[column].removesuffix(", %") for column in columns)], lines)


def headline(found: Scores, costs: dict) -> str:
    """Return the README's table."""
    rows = (RAW, *ANTS, "n4", "pairfit")
    lines = [
        [title, *(f"{np.mean(found[c][row]):.1f}" for row in rows)] for c, title in HEADLINE.items()
    ]
    lines.append(
        ["Seconds for a 1 mm head", "", *(f"{costs[row]['seconds']:.1f}" for row in rows[1:])]
    )
    return table(["", *rows], lines)


def main() -> None:
    """Score, time and publish."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data folder; see docs/results.md")
    parser.add_argument(
        "--store", type=Path, default=Path("runs/scores"), help="keeps scores, to resume"
    )
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="holds the ablations' runs")
    parser.add_argument(
        "--dev", nargs="+", metavar="ROW", help="only print these rows on development cases"
    )
    a = parser.parse_args()
    split, rows = ("dev", a.dev) if a.dev else ("test", [RAW, *ANTS, ITK, *METHODS])
    suites = (*REAL_SUITES, *SUITES) if a.dev else SUITES
    results = scores(rows, chain(*(suite(a.data, split) for suite in suites)), a.store / split)
    found = by_metric(results)
    if a.dev:
        print(
            table(
                ["", *found], [[r, *(f"{np.mean(v[r]):.3f}" for v in found.values())] for r in rows]
            )
        )
        return
    claims = claim_rows(a.data, split, a.store / split, a.runs)
    publish("claims", table(CLAIM_HEADING, claims))
    publish("heads", table(HEAD_HEADING, head_rows(a.data, split, a.store / split)))
    publish("statistics", statistics(found))
    if not (a.store / "costs.json").exists():
        run(
            [sys.executable, Path(__file__).with_name("speed.py"), a.data, "--store", a.store],
            check=True,
        )
    costs = json.loads((a.store / "costs.json").read_text())
    cells = comparison(found, rows, costs)
    heading = ["", *COLUMNS.values(), "Seconds", "Peak MB"]
    publish("comparison", table(heading, list(cells.values())))
    publish("headline", headline(found | real_scores(a.data, a.store), costs), "README.md")
    for name in METHODS:
        own = [line[1:] for line in claims if line[0] == name]
        text = table(heading, [cells[RAW], cells[ITK], cells[name]])
        publish(
            "results",
            text + ("\n" + table(CLAIM_HEADING[1:], own)) * bool(own),
            f"bundles/{name}/docs/README.md",
        )
    shown = {column: title for column, title in COLUMNS.items() if column != "phantom_masked"}
    draw_scores(results, Path(__file__).parents[1] / "docs" / "comparison.png", shown)


if __name__ == "__main__":
    main()

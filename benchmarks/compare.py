"""Compare every method with ANTs and with its paper, and put the tables and figure in the docs."""

import argparse
import json
import sys
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from subprocess import run

import numpy as np
from cases import SUITES
from measure import publish, table
from paper_cases import level_cases, slice_cases, teacher_cases
from rows import ANTS, ITK, RAW, scores

from mbfc import bundles
from mbfc.evaluation import cohens_d, friedman_nemenyi, wilcoxon_bonferroni
from mbfc.evaluation.tables import by_metric, draw_scores
from mbfc.methods import METHODS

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
Scores = dict[str, dict[str, list[float]]]


def comparison(found: Scores, rows: Sequence[str], costs: dict) -> str:
    """Return the main table. Marks give the paired test against ITK's N4."""
    cells = {row: [row] for row in rows}
    for column in COLUMNS:
        values = found[column]
        tested = {row: values[row] for row in (ITK, *METHODS)}
        p_values = wilcoxon_bonferroni(tested, ITK) if len(values[ITK]) > 1 else {}
        best = min(np.mean(values[row]) for row in rows if row != RAW)
        for row in rows:
            mean = float(np.mean(values[row]))
            text = (f"{mean:.3f}" if column == "cjv" else f"{mean:.2f}" if mean < 10 else "
            f"f"{mean:.1f}")
            text = f"**{text}**" if mean == best else text
            text += " ▲" * (row in METHODS and mean > np.mean(values[ITK]))
            cells[row].append(text + " †" * (p_values.get(row, 1) < 0.05))
    for row in rows:
        cost = costs.get("mbfc ants" if row == ITK else row)
        cells[row] += [f"{cost['seconds']:.1f}", f"{cost['megabytes']:.0f}"] if cost else ["", ""]
    return table(["", *COLUMNS.values(), "Seconds", "Peak MB"], list(cells.values()))


def statistics(found: Scores) -> str:
    """Return each method's effect size and p-value against ITK's N4, and the ranking's test."""
    columns = [column for column in COLUMNS if len(found[column][ITK]) > 1]
    lines = [[row] for row in (*METHODS, "Friedman's p", "Subjects")]
    for column in columns:
        tested = {row: found[column][row] for row in (ITK, *METHODS)}
        cells = [f"{cohens_d(tested[row], tested[ITK]):+.1f} ({p:.1g})" for row, p in wilcoxon_bonferroni(tested, ITK).items()]
        cells += [f"{friedman_nemenyi(tested).p_value:.0e}", str(len(tested[ITK]))]
        for line, cell in zip(lines, cells, strict=True):
            line.append(cell)
    return table(["", *(COLUMNS[column].removesuffix(", %") for column in columns)], lines)


def papers(data: Path, split: str, store: Path, runs: Path) -> str:
    """Return each paper's headline beside ours. ``runs`` holds the ablations' training runs."""
    deepn4 = ["deepn4", "deepn4 smoothing=bspline", "deepn4 smoothing=none"]
    flat = ["implicit", "s2dnets", "s2dnets polish=0", "biasnet"]
    no_tv, no_maps = (_ablation(runs, store, *names) for names in (("s2dnets", "no_tv"), ("biasnet", "no_log_gabor")))
    no_tv = [f"{row} polish=0" for row in no_tv]
    ixi = [RAW, "n4", "deepn4", "ubc", "ubc flips=false", *flat, "biasnet dims=3"]
    found = by_metric(
        scores(ixi, SUITES["ixi"](data, split), store)
        + scores([RAW, *deepn4], teacher_cases(data, split), store)
        + scores([RAW, "n4", *flat, *no_tv, *no_maps], slice_cases(data, split), store)
        + scores([RAW, "n4", "biasnet", "biasnet dims=3"], level_cases(data, split), store)
    )

    def mean(metric: str, row: str) -> float:
        return float(np.mean(found[metric][row]))

    def share(metric: str, row: str) -> str:
        goal = mean(f"{metric}_even", RAW) if f"{metric}_even" in found else mean(metric, "n4")
        return f"{(mean(metric, RAW) - mean(metric, row)) / (mean(metric, RAW) - goal):.0%}"

    def on_ixi(row: str, paper: str = "") -> tuple[str, ...]:
        ours = f"{share('cv', row)}; CJV {mean('cjv', row):.3f}"
        return f"`{row}`", f"IXI: share of N4's reduction in CV WM (raw CJV {mean('cjv', RAW):.3f})", ours, paper

    def gain(label: str, row: str, paper: str) -> list[tuple[str, ...]]:
        decibels = [mean(m, row) - mean(m, "n4") for m in ("legendre_psnr", "legendre_psnr_head")]
        ours = f"{decibels[0]:+.1f} dB; {decibels[1]:+.1f} dB"
        return [(label, "Legendre slices: PSNR over N4's, in the brain; in the head", ours, paper)]

    def dice(row: str) -> str:
        return f"{mean('legendre_dice_gm', row):.1f} / {mean('legendre_dice_wm', row):.1f}"

    level = "40 % field, 1 % noise: added CJV removed"
    lines = [
        *[
            (f"`{row}`", f"IXI: median PSNR against N4 (raw {np.median(found['psnr'][RAW]):.1f} dB)", f"{np.median(found['psnr'][row]):.1f} dB", paper)
            for row, paper in zip(deepn4, ("49.2 dB", "49.4 dB", "49.0 dB"), strict=True)
        ],
        on_ixi("deepn4"),
        on_ixi("ubc", "111 %"),
        on_ixi("ubc flips=false", "111 %"),
        ("`implicit`", "Gaussian slices: share of N4's reduction in CV WM", share("gaussian_cv", "implicit"), "71 %"),
        on_ixi("implicit", "95 %"),
        *gain("`s2dnets`", "s2dnets", ""),
        *gain("`s2dnets polish=0`", "s2dnets polish=0", "+7.3 dB"),
        *chain(*(gain("The same, trained without total variation", row, "+2.6 dB") for row in no_tv)),
        ("`s2dnets`", f"Legendre slices: Dice GM / WM (raw {dice(RAW)}; N4 {dice('n4')})", dice("s2dnets"), "84.2 / 85.0 (raw 63.7 / 49.7; N4 83.3 / 83.4)"),
        on_ixi("s2dnets"),
        on_ixi("s2dnets polish=0"),
        ("`biasnet`", f"{level}, on slices (N4 {share('level_cjv', 'n4')})", share("level_cjv", "biasnet"), "CJV 43.9 % (raw 49.3; N4 45.9)"),
        *[("The same, trained without log-Gabor maps", f"{level}, on slices", share("level_cjv", row), "CJV 45.1 %") for row in no_maps],
        *[(f"`{row}`", f"{level}, on volumes (N4 {share('volume_cjv', 'n4')})", share("volume_cjv", row), "") for row in ("biasnet", "biasnet dims=3")],
        on_ixi("biasnet"),
        on_ixi("biasnet dims=3"),
    ]
    return table(("Method", "Test", "Ours", "Paper"), [[cell.replace("%", " %").replace("  %", " %") for cell in line] for line in lines])


def _ablation(runs: Path, store: Path, name: str, overlay: str) -> list[str]:
    """Return the row of a run trained with an overlay, or nothing if there is no such run."""
    weights = runs / f"{name}_{overlay}" / "model.pt"
    if not weights.exists():
        print(f"Left out: there is no {weights}", file=sys.stderr)
        return []
    config = store / overlay / "configs" / "inference.json"
    config.parent.mkdir(parents=True, exist_ok=True)
    config.write_text(json.dumps(bundles.read_config(Path(bundles.root(name)), f"{overlay}.json")))
    return [f"{name} bundle={store / overlay} checkpoint={weights}"]


def main() -> None:
    """Score, time and publish."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data folder; see docs/results.md")
    parser.add_argument("--store", type=Path, default=Path("runs/scores"), help="keeps scores, to resume")
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="holds the ablations' runs")
    parser.add_argument("--dev", nargs="+", metavar="ROW", help="only print these rows on development cases")
    a = parser.parse_args()
    split, rows = ("dev", a.dev) if a.dev else ("test", [RAW, *ANTS, ITK, *METHODS])
    results = scores(rows, chain(*(suite(a.data, split) for suite in SUITES.values())), a.store / split)
    found = by_metric(results)
    if a.dev:
        print(table(["", *found], [[r, *(f"{np.mean(v[r]):.3f}" for v in found.values())] for r in rows]))
        return
    publish("papers", papers(a.data, split, a.store / split, a.runs))
    publish("statistics", statistics(found))
    if not (a.store / "costs.json").exists():
        run([sys.executable, Path(__file__).with_name("speed.py"), a.data, "--store", a.store], check=True)
    publish("comparison", comparison(found, rows, json.loads((a.store / "costs.json").read_text())))
    shown = {column: title for column, title in COLUMNS.items() if column != "phantom_masked"}
    draw_scores(results, Path(__file__).parents[1] / "docs" / "comparison.png", shown)


if __name__ == "__main__":
    main()

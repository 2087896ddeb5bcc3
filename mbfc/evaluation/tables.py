"""Tables and a figure, from rows of ``{"scan": ..., "method": ..., metric: score, ...}``."""

import csv
import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mbfc.evaluation.statistics import cohens_d, friedman_nemenyi, wilcoxon_bonferroni
from mbfc.io.text import inert

Rows = Sequence[dict[str, Any]]

_PANELS_PER_ROW = 4


def by_metric(rows: Rows) -> dict[str, dict[str, list[float]]]:
    """Arrange rows as ``result[metric][method]``, a list with one score for each scan.

    Every float in a row is a score. A scan's rows are averaged. The lists are paired: they hold
    only the scans that every method scored, in the order of their names.
    """
    grouped: dict[str, dict[str, dict[str, list[float]]]] = {}
    for row in rows:
        for metric, value in row.items():
            if isinstance(value, float):
                by_method = grouped.setdefault(metric, {})
                by_scan = by_method.setdefault(row["method"], defaultdict(list))
                by_scan[row["scan"]].append(value)
    paired: dict[str, dict[str, list[float]]] = {}
    for metric, by_method in grouped.items():
        scans_of_each = [set(by_scan) for by_scan in by_method.values()]
        common_scans = sorted(set.intersection(*scans_of_each))
        paired[metric] = {
            method: [float(np.mean(by_scan[scan])) for scan in common_scans]
            for method, by_scan in by_method.items()
        }
    return paired


def statistics_rows(rows: Rows, reference: str) -> list[dict[str, Any]]:
    """Return a row for each metric and method, with paired tests against ``reference``."""
    summary = []
    for metric, scores in by_metric(rows).items():
        can_test = len(scores) > 1 and len(scores.get(reference, [])) > 1
        p_values = wilcoxon_bonferroni(scores, reference) if can_test else {}
        ranking = friedman_nemenyi(scores) if can_test and len(scores) > 2 else None
        for method, values in scores.items():
            row = {
                "metric": metric,
                "method": method,
                "n": len(values),
                "mean": float(np.mean(values)),
                "median": float(np.median(values)),
            }
            if method in p_values:
                row["against"] = reference
                row["wilcoxon_p"] = p_values[method]
                row["cohens_d"] = cohens_d(values, scores[reference])
            if ranking:
                row["friedman_p"] = ranking.p_value
                row["mean_rank"] = ranking.mean_ranks[method]
                row["nemenyi_gap"] = ranking.critical_difference
            summary.append(row)
    return summary


def write_csv(rows: Rows, path: Path) -> None:
    """Write rows, whose keys may differ. A spreadsheet will not take any text for a formula."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    with path.open("w", newline="", encoding="utf-8", errors="replace") as stream:
        writer = csv.DictWriter(stream, columns)
        writer.writeheader()
        for row in rows:
            writer.writerow({key: _format_cell(value) for key, value in row.items()})


def _format_cell(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else inert(str(value))


def draw_scores(rows: Rows, path: Path) -> None:
    """Draw a panel for each metric, with each method's mean as a bar and its scans as dots."""
    from matplotlib.figure import Figure

    scores = by_metric(rows)
    methods = list(dict.fromkeys(row["method"] for row in rows))
    panel_columns = min(_PANELS_PER_ROW, len(scores))
    panel_rows = math.ceil(len(scores) / panel_columns)
    inches = (3.3 * panel_columns, (0.8 + 0.26 * len(methods)) * panel_rows)
    figure = Figure(inches, layout="constrained")
    panels = figure.subplots(panel_rows, panel_columns, squeeze=False, sharey=True).ravel()
    for panel, metric in zip(panels, scores, strict=False):
        for method, values in scores[metric].items():
            height = methods.index(method)
            panel.barh(height, np.mean(values), color="#a9c6e3")
            panel.plot(values, [height] * len(values), ".", color="#1f3b57", markersize=3)
        panel.set_title(metric, fontsize=10)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_yticks(range(len(methods)), methods)
    panels[0].invert_yaxis()
    for unused_panel in panels[len(scores) :]:
        unused_panel.set_axis_off()
    figure.savefig(path, dpi=100)

"""Paired tests. ``scores`` maps each method to one value per subject, in one order of subjects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from mbfc.errors import require

Scores = Mapping[str, Sequence[float]]


def _table(scores: Scores, least: int) -> np.ndarray:
    require(len(scores) >= least, f"this test needs {least} methods or more, not {len(scores)}.")
    counts = {name: len(values) for name, values in scores.items()}
    require(len(set(counts.values())) == 1, f"each method needs one value per subject: {counts}.")
    return np.array(list(scores.values()), dtype=float)


def cohens_d(first: Sequence[float], second: Sequence[float]) -> float:
    """The mean of ``first - second`` over the pooled s.d. Below 0.2 counts as small."""
    a, b = _table({"first": first, "second": second}, 2)
    gap = float((a - b).mean())
    if len(a) < 2:
        return float("nan")
    pooled = float(np.sqrt((a.var(ddof=1) + b.var(ddof=1)) / 2))
    return gap / pooled if pooled else float(np.copysign(np.inf, gap)) if gap else 0.0


def wilcoxon_bonferroni(scores: Scores, reference: str) -> dict[str, float]:
    """Return each other method's signed-rank p-value against ``reference``, times their count."""
    require(reference in scores, f"{reference!r} is not among the methods {list(scores)}.")
    rows = dict(zip(scores, _table(scores, 2), strict=True))
    base = rows.pop(reference)
    return {
        name: min(1.0, len(rows) * float(stats.wilcoxon(row, base).pvalue))
        if (row != base).any()
        else 1.0
        for name, row in rows.items()
    }


@dataclass(frozen=True)
class Ranking:
    """Friedman's p-value, the mean ranks (1 is the lowest value), and Nemenyi's critical gap."""

    p_value: float
    mean_ranks: dict[str, float]
    critical_difference: float


def friedman_nemenyi(scores: Scores, alpha: float = 0.05) -> Ranking:
    """Rank three or more methods. Two differ when their mean ranks are over the gap apart."""
    table = _table(scores, 3)
    methods, subjects = table.shape
    tied = (table == table[0]).all()
    q = stats.studentized_range.ppf(1 - alpha, methods, np.inf) / np.sqrt(2)
    return Ranking(
        1.0 if tied else float(stats.friedmanchisquare(*table).pvalue),
        dict(zip(scores, stats.rankdata(table, axis=0).mean(1).tolist(), strict=True)),
        float(q * np.sqrt(methods * (methods + 1) / (6 * subjects))),
    )

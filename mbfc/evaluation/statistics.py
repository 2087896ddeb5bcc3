"""Paired tests between methods that were scored on the same subjects."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from mbfc.errors import require

Scores = Mapping[str, Sequence[float]]  # For each method, a score per subject, all in one order.


def _as_table(scores: Scores, *, least_methods: int) -> np.ndarray:
    """Check that the scores are paired, and return them as ``(methods, subjects)``."""
    require(
        len(scores) >= least_methods,
        f"this test needs {least_methods} methods or more, not {len(scores)}.",
    )
    counts = {name: len(values) for name, values in scores.items()}
    require(len(set(counts.values())) == 1, f"each method needs one value per subject: {counts}.")
    return np.array(list(scores.values()), dtype=float)


def cohens_d(first: Sequence[float], second: Sequence[float]) -> float:
    """Measure the size of an effect: the mean of ``first - second``, over their pooled s.d.

    Args:
        first: One method's score for each subject.
        second: Another's, in the same order.

    Returns:
        Cohen's d. A size below 0.2 counts as small. It is NaN for a single subject.

    Example:
        >>> from mbfc.evaluation import cohens_d
        >>> cohens_d([2, 4, 6], [1, 3, 5])
        0.5
    """
    first_scores, second_scores = _as_table({"first": first, "second": second}, least_methods=2)
    if len(first_scores) < 2:
        return math.nan
    mean_gap = float((first_scores - second_scores).mean())
    pooled_sd = math.sqrt((first_scores.var(ddof=1) + second_scores.var(ddof=1)) / 2)
    if pooled_sd == 0:
        return 0.0 if mean_gap == 0 else math.copysign(math.inf, mean_gap)
    return mean_gap / pooled_sd


def wilcoxon_bonferroni(scores: Scores, reference: str) -> dict[str, float]:
    """Test each method against one, with Wilcoxon's two-sided signed-rank test.

    Args:
        scores: For each method, a score per subject. The subjects are in the same order in all.
        reference: The method against which the others are tested.

    Returns:
        Each other method's p-value, multiplied by their number (Bonferroni's correction).

    Example:
        >>> from mbfc.evaluation import wilcoxon_bonferroni
        >>> scores = {"n4": [8.3, 8.1, 9.0, 8.6, 7.9], "mine": [7.6, 7.5, 8.1, 8.4, 7.8]}
        >>> wilcoxon_bonferroni(scores, reference="n4")
        {'mine': 0.0625}
    """
    require(reference in scores, f"{reference!r} is not among the methods {list(scores)}.")
    others = dict(zip(scores, _as_table(scores, least_methods=2), strict=True))
    reference_scores = others.pop(reference)
    p_values = {}
    for name, method_scores in others.items():
        if np.array_equal(method_scores, reference_scores):  # The test has no differences to rank.
            p_values[name] = 1.0
        else:
            p_value = float(stats.wilcoxon(method_scores, reference_scores).pvalue)
            p_values[name] = min(1.0, len(others) * p_value)
    return p_values


@dataclass(frozen=True)
class Ranking:
    """The result of :func:`friedman_nemenyi`.

    Attributes:
        p_value: Friedman's p-value for all methods being alike.
        mean_ranks: Each method's mean rank over the subjects. Rank 1 is the lowest score.
        critical_difference: Two methods differ if their mean ranks are further apart than this.
    """

    p_value: float
    mean_ranks: dict[str, float]
    critical_difference: float


def friedman_nemenyi(scores: Scores, alpha: float = 0.05) -> Ranking:
    """Rank three or more methods with Friedman's test, followed by Nemenyi's.

    Args:
        scores: For each method, a score per subject. The subjects are in the same order in all.
        alpha: The level of significance for the critical difference.

    Returns:
        A ranking with ``p_value``, ``mean_ranks`` (1 is the lowest score) and
        ``critical_difference``. Two methods differ if their mean ranks are further apart than that.

    Example:
        >>> from mbfc.evaluation import friedman_nemenyi
        >>> scores = {"none": [15, 14, 16, 15], "n4": [9, 8, 9, 7], "mine": [8, 7, 8, 8]}
        >>> friedman_nemenyi(scores).mean_ranks
        {'none': 3.0, 'n4': 1.75, 'mine': 1.25}
    """
    table = _as_table(scores, least_methods=3)
    methods, subjects = table.shape
    all_alike = (table == table[0]).all()
    p_value = 1.0 if all_alike else float(stats.friedmanchisquare(*table).pvalue)
    mean_ranks = stats.rankdata(table, axis=0).mean(1).tolist()
    critical_range = stats.studentized_range.ppf(1 - alpha, methods, np.inf) / np.sqrt(2)
    standard_error = np.sqrt(methods * (methods + 1) / (6 * subjects))
    return Ranking(
        p_value=p_value,
        mean_ranks=dict(zip(scores, mean_ranks, strict=True)),
        critical_difference=float(critical_range * standard_error),
    )

"""Scoring cases, with a cache from which a long run can resume."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from benchmarks.cases.base import Case
from benchmarks.harness.estimators import estimator_for, parse_method
from mbfc.cohort.jobs import Recipe
from mbfc.methods import METHODS


def score_cases(
    correctors: Iterable[str], cases: Iterable[Case], cache: Path
) -> list[dict[str, Any]]:
    """Score every case with every corrector.

    Args:
        correctors: Names that :func:`estimator_for` knows.
        cases: What to score.
        cache: A folder that keeps each score. It notices other settings and other weights, but not
            other code: delete it after changing a method or a case.

    Returns:
        A row per case and corrector: ``{"scan": subject, "case": name, "method": corrector}``, and
        a score for each of the case's metrics.
    """
    cache.mkdir(parents=True, exist_ok=True)
    identities = {corrector: _identity_of(corrector) for corrector in correctors}
    rows = []
    for case in cases:
        for corrector, identity in identities.items():
            key = hashlib.sha256(repr((identity, case.subject, case.name)).encode()).hexdigest()
            path = cache / f"{key[:24]}.json"
            if not path.exists():
                path.write_text(json.dumps(case.score(estimator_for(corrector))))
            scores = json.loads(path.read_text())
            rows.append({"scan": case.subject, "case": case.name, "method": corrector, **scores})
    return rows


def _identity_of(corrector: str) -> object:
    """Return what decides a corrector's scores: a baseline's name, or settings and weights."""
    if corrector.split()[0] not in METHODS:
        return corrector
    return Recipe(*parse_method(corrector)).record()

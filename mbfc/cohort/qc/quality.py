"""Which scans of a study deserve a look. The report and the table show the same verdicts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mbfc.cohort.jobs import Outcome

STATES = ("failed", "missing", "outlier", "warning", "ok", "skipped")  # The most urgent first.
_LEAST_SCANS = 5
_OUTLYING = 3.5  # Robust standard deviations.
_LEAST_SPREAD = 0.01


@dataclass(frozen=True)
class Verdict:
    """A scan among the others of its study.

    Attributes:
        outcome: What became of it.
        distance: How far its field's strength lies above the study's median, in robust standard
            deviations. ``None`` if it has no field, or if the study is too small to tell.
    """

    outcome: Outcome
    distance: float | None

    @property
    def state(self) -> str:
        """One of ``STATES``."""
        if not self.outcome.has_field:
            return self.outcome.status
        if abs(self.distance or 0) > _OUTLYING:
            return "outlier"
        return "warning" if self.outcome.warnings else "ok"

    @property
    def notes(self) -> list[str]:
        """Why it has that state."""
        way = "stronger" if (self.distance or 0) > 0 else "weaker"
        odd = f"The field is much {way} than in most scans here." * (self.state == "outlier")
        outcome = self.outcome
        return [note for note in (odd, outcome.error, outcome.reason, *outcome.warnings) if note]


def judge(outcomes: Sequence[Outcome]) -> list[Verdict]:
    """Return a verdict on each scan, in the order given."""
    strengths = np.array([outcome.strength for outcome in outcomes if outcome.has_field])
    if len(strengths) < _LEAST_SCANS:
        return [Verdict(outcome, None) for outcome in outcomes]
    middle = np.median(strengths)
    spread = max(1.4826 * np.median(np.abs(strengths - middle)), _LEAST_SPREAD)
    return [
        Verdict(o, float((o.strength - middle) / spread) if o.has_field else None) for o in outcomes
    ]

"""Finding the scans that stand out among scans of one kind."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

_LEAST_SCANS = 5
_OUTLYING = 3.5  # Robust standard deviations, as Iglewicz and Hoaglin advise.
_SD_PER_MAD = 1.4826  # For a normal distribution.
_LEAST_SPREAD = 0.01
# In a very even group, a trifle is many standard deviations. An outlier must also differ from the
# median by this factor, and by its measure's least gap.
_LEAST_FACTOR = 1.5
_LEAST_GAP_IN_STRENGTH = 0.04
# The other measures in which a scan can stand out, though only by a high value: the least gap, and
# what to say. With so many chances of a false alarm, they need a larger group.
_OTHER_MEASURES = {
    "shading_after": (0.08, "Much more shading is left than in like scans"),
    "roughness": (0.08, "The field is much rougher than in like scans"),
    "slice_step_after": (0.1, "The steps between slices are much larger than in like scans"),
    "noise": (0.04, "There is much more noise than in like scans"),
    "dropout": (0.1, "The signal drops much further in one place than in like scans"),
}
_LEAST_SCANS_FOR_OTHER_MEASURES = 10
# Fields whose strengths spread by more than both of these come from unlike coils or anatomy. The
# few at the end of such a range are no outliers.
_MIXED_SPREAD = 0.04
_MIXED_SPREAD_PER_MEDIAN = 0.4
_ADVICE = "Check its pictures, its coil and its protocol."


@dataclass(frozen=True)
class Standing:
    """How a scan compares with like scans.

    Attributes:
        robust_z: How far its field's strength is above their median, in robust standard deviations.
        notes: A sentence for each measure in which it is an outlier.
    """

    robust_z: float
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _Norm:
    """The median and the robust standard deviation of one measure in a group."""

    median: float
    spread: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "_Norm":
        median = float(np.median(values))
        spread = _SD_PER_MAD * float(np.median(np.abs(np.subtract(values, median))))
        return cls(median, max(spread, _LEAST_SPREAD))

    def robust_z(self, value: float) -> float:
        return (value - self.median) / self.spread

    def is_far_from(self, value: float, least_gap: float) -> bool:
        lower, higher = sorted([value, self.median])
        return (
            abs(self.robust_z(value)) > _OUTLYING
            and higher >= _LEAST_FACTOR * lower
            and higher - lower >= least_gap
        )


def compare_scans(scans: Sequence[Mapping[str, float]]) -> list[Standing | None]:
    """Return each scan's standing, given its values by column. Too few scans each get ``None``."""
    if len(scans) < _LEAST_SCANS:
        return [None] * len(scans)
    norms = {name: _Norm.of([scan[name] for scan in scans]) for name in scans[0]}
    strength = norms["field_strength"]
    is_mixed = strength.spread > max(_MIXED_SPREAD, _MIXED_SPREAD_PER_MEDIAN * strength.median)
    standings: list[Standing | None] = []
    for scan in scans:
        notes = []
        if not is_mixed:
            notes += _notes_on_strength(scan["field_strength"], strength)
            if len(scans) >= _LEAST_SCANS_FOR_OTHER_MEASURES:
                notes += _notes_on_other_measures(scan, norms)
        standings.append(Standing(strength.robust_z(scan["field_strength"]), tuple(notes)))
    return standings


def _notes_on_strength(value: float, norm: _Norm) -> list[str]:
    if not norm.is_far_from(value, _LEAST_GAP_IN_STRENGTH):
        return []
    direction = "stronger" if value > norm.median else "weaker"
    return [_note(f"The field is much {direction} than in like scans", value, norm)]


def _notes_on_other_measures(scan: Mapping[str, float], norms: Mapping[str, _Norm]) -> list[str]:
    return [
        _note(finding, scan[name], norms[name])
        for name, (least_gap, finding) in _OTHER_MEASURES.items()
        if scan[name] > norms[name].median and norms[name].is_far_from(scan[name], least_gap)
    ]


def _note(finding: str, value: float, norm: _Norm) -> str:
    return f"{finding}: {value:.0%} against {norm.median:.0%}. {_ADVICE}"

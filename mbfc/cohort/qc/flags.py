"""The rules by which a scan is flagged on its own, with no other scan to compare it to.

The limits were chosen on sound and spoiled scans of mixed anatomy. ``benchmarks/flags.py`` measures
how often they are right.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mbfc.cohort.qc.measures import Measures
from mbfc.methods import DEFAULT

_LARGEST_STEP = 0.2
# A measure above its limit is flagged.
LIMITS = {
    "shading_after": 0.25,
    "roughness": 0.35,
    "slice_step": _LARGEST_STEP,
    "slice_step_after": _LARGEST_STEP,
    "clipping": 0.03,
    "noise": 0.15,
    "dropout": 0.27,
}
_MOST_SHADING_ADDED = 0.08  # The measure itself may err by nearly as much.
_UNCHANGED = 0.01  # A weaker field is not visible.


@dataclass(frozen=True)
class Flag:
    """A fault of a scan or of its correction.

    Attributes:
        name: One word for scripts and filters.
        message: What was found, and what to do about it.
    """

    name: str
    message: str


def flags_of(measures: Measures, method: str, settings: Mapping[str, Any]) -> list[Flag]:
    """Return the flags of a result, with advice that suits its method and settings."""
    findings = {
        "clipping": (
            f"{measures.clipping:.0%} of the foreground is clipped at the scan's highest value, "
            "and no field restores it. Convert the original again, without a window."
        ),
        "noise": (
            f"The noise is {measures.noise:.0%} of the signal, so the field is uncertain. Give a "
            "--mask of the tissue that has signal, or exclude the scan."
        ),
        "dropout": (
            f"The signal drops by {measures.dropout:.0%} or more in one place, which has a blue "
            "ring in the report. If that is not anatomy, have the coil checked, and exclude the "
            "region or the scan."
        ),
        "shading_after": (
            f"Shading of {measures.shading_after:.0%} is left. {_advice_on_shading(method)}"
        ),
        "roughness": (
            f"The field is rough ({measures.roughness:.0%}), and may follow anatomy. "
            f"{_advice_on_overfitting(method)}"
        ),
    }
    flags = [
        Flag(name, message)
        for name, message in findings.items()
        if getattr(measures, name) > LIMITS[name]
    ]
    if measures.shading_after > measures.shading_before + _MOST_SHADING_ADDED:
        message = (
            f"Shading rose from {measures.shading_before:.0%} to {measures.shading_after:.0%}. "
            f"{_advice_on_overfitting(method)}"
        )
        flags.append(Flag("shading_added", message))
    if max(measures.slice_step, measures.slice_step_after) > _LARGEST_STEP:
        # Such steps mislead the measure of shading.
        flags = [flag for flag in flags if flag.name not in ("shading_after", "shading_added")]
        flags = _flags_on_steps(measures, method, settings) + flags
    return flags


def is_unchanged(strength: float) -> bool:
    """Say whether a field of this strength leaves the scan all but as it was."""
    return strength < _UNCHANGED


def unchanged_note(method: str) -> str:
    """Return what to say of such a scan. It is no flag, since the scan may have had no field."""
    return f"The scan came back all but unchanged. Do you see shading? {_advice_on_shading(method)}"


def _flags_on_steps(measures: Measures, method: str, settings: Mapping[str, Any]) -> list[Flag]:
    """Flag steps between slices, unless the user has asked to remove them and they are gone."""
    option = "-O slice_gains=true"
    if method != DEFAULT:
        option = f"--method {DEFAULT} {option}"
    was_asked = settings.get("slice_gains", False)
    if measures.slice_step_after > _LARGEST_STEP:
        advice = f"Pass {option}."
        if was_asked:
            advice = "A gain for each slice did not remove that: look for motion, or exclude it."
        finding = f"Brightness steps by {measures.slice_step_after:.0%} between slices."
        return [Flag("slice_step", f"{finding} {advice}")]
    if was_asked:
        return []
    # In a stack of few slices, a field can bend enough to follow the steps.
    message = (
        f"Brightness steps by {measures.slice_step:.0%} between the scan's slices, and by "
        f"{measures.slice_step_after:.0%} in the result. Check the pictures, or pass {option}."
    )
    return [Flag("slice_step", message)]


def _advice_on_shading(method: str) -> str:
    if method == DEFAULT:
        return "Try -O stiffness=0.3, or a --mask."
    return f"Try --method {DEFAULT}, or a --mask."


def _advice_on_overfitting(method: str) -> str:
    if method == DEFAULT:
        return "Try -O stiffness=3, or a --mask."
    return f"Try --method {DEFAULT}, or a --mask."

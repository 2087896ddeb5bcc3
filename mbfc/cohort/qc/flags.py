"""The rules by which a scan is flagged on its own, with no other scan to compare it to.

The limits were chosen on sound and spoiled scans of mixed anatomy. ``benchmarks/flags.py`` measures
how often they are right.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mbfc.cohort.qc.measures import Measures
from mbfc.methods import DEFAULT

# A measure above its limit is flagged.
LIMITS = {
    "shading_after": 0.25,
    "roughness": 0.35,
    "slice_step": 0.18,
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
        "slice_step": (
            f"Brightness steps by {measures.slice_step:.0%} between slices. "
            f"{_advice_on_steps(method, settings)}"
        ),
        "clipping": (
            f"{measures.clipping:.0%} of the foreground is clipped at the scan's highest value, "
            "and no field restores it. Convert the original again, without a window."
        ),
        "noise": (
            f"The noise is {measures.noise:.0%} of the signal, so the field is uncertain. Give a "
            "--mask of the tissue that has signal, or exclude the scan."
        ),
        "dropout": (
            f"The signal drops by {measures.dropout:.0%} or more in one place, which the report's "
            "planes pass through. If that is not anatomy, have the coil checked, and exclude the "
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
    if measures.slice_step > LIMITS["slice_step"]:  # Such steps mislead the measure of shading.
        flags = [flag for flag in flags if flag.name not in ("shading_after", "shading_added")]
    return flags


def is_unchanged(strength: float) -> bool:
    """Say whether a field of this strength leaves the scan all but as it was."""
    return strength < _UNCHANGED


def unchanged_note(method: str) -> str:
    """Return what to say of such a scan. It is no flag, since the scan may have had no field."""
    return f"The scan came back all but unchanged. Do you see shading? {_advice_on_shading(method)}"


def _advice_on_steps(method: str, settings: Mapping[str, Any]) -> str:
    if method != DEFAULT:
        return f"Pass --method {DEFAULT} -O slice_gains=true."
    if settings.get("slice_gains"):
        return "A gain for each slice did not remove that: look for motion, or exclude the scan."
    return "Pass -O slice_gains=true."


def _advice_on_shading(method: str) -> str:
    if method == DEFAULT:
        return "Try -O stiffness=0.3, or a --mask."
    return f"Try --method {DEFAULT}, or a --mask."


def _advice_on_overfitting(method: str) -> str:
    if method == DEFAULT:
        return "Try -O stiffness=3, or a --mask."
    return f"Try --method {DEFAULT}, or a --mask."

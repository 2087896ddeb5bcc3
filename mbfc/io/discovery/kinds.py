"""What a scan is, and what follows from that. Only MR magnitudes carry a bias field.

The evidence is what formats and converters state. Voxels, and other words in a name, are none.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum

from mbfc.errors import require


class Kind(Enum):
    """Where evidence differs, the kind that stands first wins."""

    NOT_MR = "not an MR image"
    LABELS = "a label map"
    MAP = "a computed map"
    PHASE = "a phase image"
    REAL = "the real part of a complex image"
    IMAGINARY = "the imaginary part of a complex image"
    MAGNITUDE = "a magnitude image"


COMPONENTS = (Kind.REAL, Kind.IMAGINARY)
WITHOUT_FIELD = (Kind.NOT_MR, Kind.LABELS, Kind.MAP)


@dataclass(frozen=True)
class ScanType:
    """A kind, and how it is known. A scan of which nothing is stated is a magnitude."""

    kind: Kind = Kind.MAGNITUDE
    evidence: str = ""

    def __str__(self) -> str:
        return f"{self.kind.value} ({self.evidence})" if self.evidence else self.kind.value

    def reason_to_skip(self) -> str:
        """Say why such a scan is left out when a folder gives it with no magnitude, or nothing."""
        if self.kind is Kind.MAGNITUDE:
            return ""
        cause = "its magnitude is not there" if self.kind in COMPONENTS else "has no bias field"
        return f"it is {self}, and {cause}."

    def check_divided(self) -> tuple[str, ...]:
        """Refuse to divide phase by a field. Return the warning for a scan that has none."""
        require(
            self.kind is not Kind.PHASE,
            f"it is {self}, which a bias field does not change. Correct its magnitude, and keep "
            "the phase as it is.",
        )
        warning = f"it is {self}, and has no bias field. Dividing by one changes its values."
        return (warning,) * (self.kind in WITHOUT_FIELD)

    def check_fitted(self) -> tuple[str, ...]:
        """The same for a scan from which, alone, a field is to be estimated."""
        require(
            self.kind not in COMPONENTS,
            f"it is {self}, which needs its magnitude's field. Correct the two together, or use "
            "mbfc apply.",
        )
        return self.check_divided()


def strongest(natures: Iterable[ScanType]) -> ScanType:
    """Weigh several pieces of evidence."""
    return min(natures, key=lambda scan_type: list(Kind).index(scan_type.kind), default=ScanType())


def stated_type(kind: Kind | None, evidence: str) -> ScanType:
    return ScanType() if kind in (None, Kind.MAGNITUDE) else ScanType(Kind(kind), evidence)

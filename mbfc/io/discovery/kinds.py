"""What kind of image a scan is, and what follows from that.

Only an MR magnitude can show its bias field. The evidence for another kind is what formats and
converters state, as :mod:`.header_kinds` and :mod:`.name_kinds` read it.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum

from mbfc.errors import require


class Kind(Enum):
    """A kind of image. Where the evidence differs, the kind that stands first wins."""

    NOT_MR = "not an MR image"
    LABELS = "a label map"
    MAP = "a computed map"
    PICTURE = "a picture for viewing"
    PHASE = "a phase image"
    NOISE = "a noise scan"
    SUBTRACTION = "a subtraction"
    REAL = "the real part of a complex image"
    IMAGINARY = "the imaginary part of a complex image"
    MAGNITUDE = "a magnitude image"


# The most that a magnitude's negative voxels may sum to, as a share of its positive ones.
MOST_NEGATIVE_SHARE = 0.25

COMPONENTS = (Kind.REAL, Kind.IMAGINARY)
WITHOUT_FIELD = (Kind.NOT_MR, Kind.LABELS, Kind.MAP, Kind.PICTURE)
# These may be divided by the field of another scan, but hold too little tissue to give their own.
_WITHOUT_TISSUE = (Kind.NOISE, Kind.SUBTRACTION)
_PRECEDENCE = {kind: rank for rank, kind in enumerate(Kind)}


@dataclass(frozen=True)
class ScanType:
    """A kind, and how it is known. A scan of which nothing is stated is a magnitude."""

    kind: Kind = Kind.MAGNITUDE
    evidence: str = ""

    def __str__(self) -> str:
        return f"{self.kind.value} ({self.evidence})" if self.evidence else self.kind.value

    def reason_to_skip(self) -> str:
        """Say why such a scan is left out when it is found with no magnitude, or return ``""``."""
        if self.kind is Kind.MAGNITUDE:
            return ""
        if self.kind in COMPONENTS:
            return f"it is {self}, and its magnitude is not there."
        if self.kind is Kind.PICTURE:
            return f"it is {self}, and no scan."
        if self.kind in _WITHOUT_TISSUE:
            return f"it is {self}, and shows no field. mbfc apply can divide it by its scan's."
        return f"it is {self}, and has no bias field."

    def check_divided(self) -> tuple[str, ...]:
        """Return the warnings for dividing such a scan by a field, or refuse if it is phase."""
        require(
            self.kind is not Kind.PHASE,
            f"it is {self}, which a bias field does not change. Correct its magnitude, and keep "
            "the phase as it is.",
        )
        if self.kind in WITHOUT_FIELD:
            return (f"it is {self}, and has no bias field. Dividing by one changes its values.",)
        return ()

    def check_fitted(self) -> tuple[str, ...]:
        """Return the warnings for fitting a field to such a scan alone, or refuse."""
        require(
            self.kind not in COMPONENTS,
            f"it is {self}, which needs its magnitude's field. Correct the two together, or use "
            "mbfc apply.",
        )
        if self.kind in _WITHOUT_TISSUE:
            return (f"it is {self}, and shows no field. Divide it by its scan's with mbfc apply.",)
        return self.check_divided()


def strongest(evidence: Iterable[ScanType]) -> ScanType:
    """Return the piece of evidence that wins, or a magnitude if there is none."""
    return min(evidence, key=lambda scan_type: _PRECEDENCE[scan_type.kind], default=ScanType())


def stated_type(kind: Kind | None, evidence: str) -> ScanType:
    """Return a kind with its evidence. ``None`` is a magnitude, which needs no evidence."""
    if kind is None or kind is Kind.MAGNITUDE:
        return ScanType()
    return ScanType(kind, evidence)

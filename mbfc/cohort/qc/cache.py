"""A hidden file beside each sidecar, so that a resumed run inspects no unchanged scan again."""

from pathlib import Path
from typing import Any

from mbfc.cohort.qc.inspection import Inspection


def load(sidecar: Path, record: dict[str, Any], *, pictures: bool) -> Inspection | None:
    """Return the inspection of the result that ``record`` describes, if it was stored."""
    return None


def store(sidecar: Path, record: dict[str, Any], inspection: Inspection) -> None:
    """Keep the inspection of the result that ``record`` describes."""

"""Looking at one corrected scan: its measures and, for the report, its pictures."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mbfc.correction.scans import reference_of
from mbfc.errors import MbfcError
from mbfc.io.discovery.kinds import COMPONENTS
from mbfc.io.geometry import voxel_sizes
from mbfc.io.scan import Scan


@dataclass(frozen=True)
class Inspection:
    """All that the table and the report need from a scan's voxels.

    Attributes:
        shape: The scan's shape as it is stored.
        voxel_mm: Its voxel sizes. Empty if its format holds none.
        pictures: What the report shows, or ``None`` if only a table was asked for.
    """

    shape: tuple[int, ...]
    voxel_mm: tuple[float, ...]
    pictures: Any


def inspect_scan(
    scan: Scan,
    field: np.ndarray,
    foreground: np.ndarray | None,
    *,
    volume: int | None,
    pictures: bool,
) -> Inspection:
    """Measure a correction, and perhaps draw it.

    Args:
        scan: The scan before correction.
        field: The field that was removed, on the scan's grid.
        foreground: The voxels that the fit used, or ``None`` to find them as the fit does.
        volume: The volume of a series that the user chose for the fit, if any.
        pictures: Whether to draw what the report shows.
    """
    from mbfc.cohort.qc.pictures import Preview

    image = _fitted_volume(scan, volume)
    preview = Preview.of(image, field.reshape(scan.grid_shape), scan) if pictures else None
    voxel_mm = () if scan.affine is None else voxel_sizes(scan.grid)
    return Inspection(scan.data.shape, voxel_mm, preview)


def field_between(scan: Scan, corrected: Scan) -> np.ndarray:
    """Recover a field that was not saved from the scan and its result. It is 1 where they are 0."""
    before = np.abs(scan.series[..., 0])
    after = np.abs(corrected.data.reshape(scan.series.shape, order="F")[..., 0])
    known = (before > 0) & (after > 0) & np.isfinite(before)
    return np.divide(before, after, out=np.ones_like(before), where=known)


def _fitted_volume(scan: Scan, volume: int | None) -> np.ndarray:
    """Return the magnitudes of the volume from which the field was estimated."""
    try:
        image = reference_of(scan, volume)
    except MbfcError:  # Another scan that shares the field gave that volume.
        image = scan.series[..., 0]
    if scan.scan_type.kind in COMPONENTS:
        return np.abs(image)
    return image

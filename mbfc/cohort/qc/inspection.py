"""Looking at one corrected scan: its measures and, for the report, its pictures."""

from dataclasses import dataclass

import numpy as np

from mbfc.cohort.qc.measures import Measures, measure_correction
from mbfc.cohort.qc.pictures import Pictures, draw_pictures
from mbfc.correction.scans import reference_of
from mbfc.errors import MbfcError
from mbfc.io.discovery.kinds import COMPONENTS
from mbfc.io.geometry import voxel_sizes
from mbfc.io.scan import Scan
from mbfc.numerics.masks import automatic_foreground

# The pictures show a deeper dip. It is below the flag's limit, since the scan may be an outlier.
_DIP_WORTH_SHOWING = 0.2


@dataclass(frozen=True)
class Inspection:
    """All that the table and the report need from a scan's voxels.

    Attributes:
        shape: The scan's shape as it is stored.
        voxel_mm: Its voxel sizes. Empty if its format holds none.
        measures: How well it was corrected, and its faults.
        pictures: What the report shows, or ``None`` if only a table was asked for.
    """

    shape: tuple[int, ...]
    voxel_mm: tuple[float, ...]
    measures: Measures
    pictures: Pictures | None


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
    image = _usable(_fitted_volume(scan, volume))
    spacing_mm = voxel_sizes(scan.grid)
    field = field.reshape(scan.grid_shape)
    if foreground is None:
        foreground = automatic_foreground(image, spacing_mm)
    foreground = foreground.reshape(scan.grid_shape) & (image > 0)
    measures, dip_voxel = measure_correction(image, field, foreground, spacing_mm)
    drawn = None
    if pictures:
        through = dip_voxel if measures.dropout > _DIP_WORTH_SHOWING else None
        drawn = draw_pictures(image, field, foreground, scan.grid, through=through)
    voxel_mm = () if scan.affine is None else spacing_mm
    return Inspection(scan.data.shape, voxel_mm, measures, drawn)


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
    if scan.scan_type.kind in COMPONENTS or np.iscomplexobj(image):
        return np.abs(image)
    return image


def _usable(image: np.ndarray) -> np.ndarray:
    """Return the image with 0 for what is negative or not finite. It is copied only if need be."""
    if image.min() >= 0 and image.max() < np.inf:
        return image
    return np.where(np.isfinite(image) & (image > 0), image, 0)

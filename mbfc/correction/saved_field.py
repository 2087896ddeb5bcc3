"""Putting a field from elsewhere, such as another contrast or a coil map, onto a scan's grid."""

from dataclasses import replace

import numpy as np

from mbfc.errors import require
from mbfc.io.masks import LINEAR, aligned
from mbfc.io.scan import Scan
from mbfc.numerics.masks import otsu_mask

# Shares of the object that a field may miss. A thin rim is normal, since two scans never agree on
# where the skin ends, and a smooth field is extended over it with little error.
_MISSED_SHARE_TO_WARN = 0.01
_MISSED_SHARE_TO_REFUSE = 0.1


def field_on_grid(field: Scan, scan: Scan, *, resample: bool) -> tuple[np.ndarray, list[str]]:
    """Return a saved field on the three axes of a scan's grid, and any warning.

    A field is known within its own grid, where it is finite and above 0: a measured one is often 0
    or NaN outside the head. Elsewhere it takes the nearest known value.

    Args:
        field: A multiplicative field.
        scan: The scan that is to be divided by it.
        resample: Interpolate a field that lies on another grid.

    Raises:
        MbfcError: The field is negative, or is not known over most of the scanned object.
    """
    require(
        not (field.data < 0).any(),
        "a field must be positive. If this is a log field, take its exponential.",
    )
    order = LINEAR if resample else None
    is_known = np.isfinite(field.data) & (field.data > 0)
    # Interpolation makes this positive up to one of the field's voxels beyond the known ones.
    known_region = replace(field, data=is_known.astype(np.float32))
    coverage = aligned(known_region, scan, resample_order=order)
    warnings = _check_coverage(coverage > 0, scan)
    if not is_known.all():
        field = replace(field, data=_extended(field.data, is_known))
    return aligned(field, scan, resample_order=order, beyond="nearest"), warnings


def _check_coverage(is_covered: np.ndarray, scan: Scan) -> list[str]:
    if is_covered.all():
        return []
    missed_share = float((~is_covered)[_object_in(scan)].mean())
    require(
        missed_share <= _MISSED_SHARE_TO_REFUSE,
        f"it does not cover {missed_share:.0%} of the object in {scan.name}: it lies elsewhere, or "
        "is 0 or NaN there. Register it to that scan, or extend it over the object.",
    )
    if missed_share <= _MISSED_SHARE_TO_WARN:
        return []
    return [
        f"it does not cover {missed_share:.0%} of the object, which is divided by the field's "
        "nearest values."
    ]


def _object_in(scan: Scan) -> np.ndarray:
    """Select the voxels that are bright in the mean volume, or all where none stands out."""
    magnitude = np.zeros(scan.grid_shape, np.float32)
    for volume in np.moveaxis(scan.series, 3, 0):  # One at a time, to need little memory.
        magnitude += np.nan_to_num(np.abs(volume), nan=0, posinf=0)
    is_bright = otsu_mask(magnitude)
    return is_bright if is_bright.any() else np.ones_like(is_bright)


def _extended(values: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """Give each unknown voxel the value of the nearest known one."""
    from scipy.ndimage import distance_transform_edt

    nearest = distance_transform_edt(~is_known, return_distances=False, return_indices=True)
    return values[tuple(nearest)]

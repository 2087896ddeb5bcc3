"""Masks, weights and saved fields: checking them, and putting them on a scan's grid."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mbfc.errors import naming, require
from mbfc.io.formats.names import PICTURES, suffix_of
from mbfc.io.formats.units import scaled
from mbfc.io.geometry import Orientation, onto_grid, voxel_sizes
from mbfc.io.scan import Scan


def aligned(
    other: Scan,
    scan: Scan,
    resample_order: int | None = None,
    beyond: str = "grid-constant",
    way_out: str = "Check that it belongs to this scan, or pass --resample.",
) -> np.ndarray:
    """Return the single volume of ``other`` on the grid of ``scan``."""
    require(
        other.series.shape[3] == 1,
        f"it has {other.series.shape[3]} volumes. Give one, which then serves the whole series.",
    )
    values = other.series[..., 0]
    affine = _comparable_affine(other, scan)
    if affine is None:
        require(
            values.shape == scan.grid_shape,
            f"its shape is {values.shape}, but the scan's is {scan.grid_shape}. Use one grid.",
        )
        return values
    return onto_grid(
        values,
        affine,
        scan.grid_shape,
        scan.grid,
        resample_order=resample_order,
        beyond=beyond,
        way_out=way_out,
    )


def turn_onto(other: Scan, scan: Scan, way_out: str) -> Orientation:
    """Return the reordering of axes from ``other`` to ``scan``, which must have the same voxels."""
    aligned(replace(other, data=np.zeros(other.grid_shape, bool, "F")), scan, way_out=way_out)
    affine = _comparable_affine(other, scan)
    return Orientation.of(np.eye(4) if affine is None else np.linalg.pinv(scan.grid) @ affine)


def _comparable_affine(other: Scan, scan: Scan) -> np.ndarray | None:
    """Return where ``other`` lies in the space of ``scan``, or ``None`` if only shapes can tell."""
    if other.affine is None or scan.affine is None:
        return None
    pictures = all(one.path and suffix_of(one.path) in PICTURES for one in (other, scan))
    unsized = any(voxel_sizes(one.grid) == (1, 1, 1) for one in (other, scan))
    if pictures and unsized and other.grid_shape == scan.grid_shape:
        return None
    # Programs that make a mask often copy the scan's numbers, and lose their unit.
    wanted = np.log(voxel_sizes(scan.affine)).sum()
    return min(
        (other.affine, scaled(other.affine, scan.unit_mm / other.unit_mm)),
        key=lambda affine: abs(np.log(voxel_sizes(affine)).sum() - wanted),
    )


def fit_weights(
    scan: Scan,
    mask: Scan | None,
    weights: Scan | None,
    labels: Sequence[int] = (),
    resample: bool = False,
) -> np.ndarray | None:
    """Combine a mask and weights into one confidence per voxel of the scan."""
    require(mask or not len(labels), "mask labels were given without a mask. Give both or neither.")
    result = None
    if mask:
        with naming(f"mask {mask.name}"):
            values = np.nan_to_num(aligned(mask, scan, 0 if resample else None))
            require(
                np.abs(values - values.round()).max() < 0.01 or len(np.unique(values)) <= 2,
                "it holds fractions, like a probability map. Pass it as --weights, or "
                "threshold it.",
            )
            result = np.isin(values.round(), labels) if len(labels) else np.abs(values) >= 0.01
            require(result.any(), "no usable voxels: it selects nothing. Check it and its labels.")
    if weights:
        with naming(f"weights {weights.name}"):
            values = aligned(weights, scan, 1 if resample else None)
            require(
                np.isfinite(values).all() and values.min() >= -1e-3 * values.max(),
                "weights must be finite and 0 or more. Clip them first.",
            )
            result = values.clip(min=0) * (1 if result is None else result)
    return None if result is None else np.ascontiguousarray(result)

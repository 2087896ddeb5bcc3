"""Masks, weights and other maps: checking them, and putting them on a scan's grid."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mbfc.errors import BlankError, naming, require
from mbfc.io import units
from mbfc.io.formats.names import PICTURES, suffix_of
from mbfc.io.geometry import Orientation, onto_grid, voxel_sizes
from mbfc.io.scan import Scan

NEAREST, LINEAR = 0, 1  # Orders of interpolation.
# A mask stored with a scale factor has labels that are this far from whole numbers.
_LABEL_ROUNDING = 0.01
# Interpolating weights leaves small negative values, of up to this fraction of the highest.
_NEGATIVE_WEIGHT_TOLERANCE = 1e-3


def aligned(
    other: Scan,
    scan: Scan,
    *,
    resample_order: int | None = None,
    beyond: str = "grid-constant",
    way_out: str = "Check that it belongs to this scan, or pass --resample.",
) -> np.ndarray:
    """Return the single volume of ``other`` on the grid of ``scan``, with three axes.

    The options are those of :func:`mbfc.io.geometry.onto_grid`.
    """
    volume_count = other.series.shape[3]
    require(
        volume_count == 1,
        f"it has {volume_count} volumes. Give one, which then serves the whole series.",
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
        target_shape=scan.grid_shape,
        target_affine=scan.grid,
        resample_order=resample_order,
        beyond=beyond,
        way_out=way_out,
    )


def orientation_onto(other: Scan, scan: Scan) -> Orientation:
    """Return the reordering of axes from ``other`` to ``scan``, which must have the same voxels."""
    one_blank_volume = replace(other, data=np.zeros(other.grid_shape, bool, "F"))
    aligned(one_blank_volume, scan, way_out="")  # Refuses another grid.
    affine = _comparable_affine(other, scan)
    if affine is None:
        return Orientation.of(np.eye(4))
    return Orientation.of(np.linalg.pinv(scan.grid) @ affine)


def _comparable_affine(other: Scan, scan: Scan) -> np.ndarray | None:
    """Return where ``other`` lies in the space of ``scan``, or ``None`` if only shapes can tell."""
    if other.affine is None or scan.affine is None:
        return None
    # A mask drawn in a painting program has lost the picture's pixel size.
    are_pictures = _is_picture(other) and _is_picture(scan)
    one_has_no_size = (1, 1, 1) in (voxel_sizes(other.affine), voxel_sizes(scan.affine))
    if are_pictures and one_has_no_size and other.grid_shape == scan.grid_shape:
        return None

    # Programs that make a mask often copy the scan's numbers, and lose their unit.
    in_unit_of_scan = units.scaled(other.affine, scan.unit_mm / other.unit_mm)
    wanted = _log_voxel_volume(scan.affine)
    misfit_as_stated = abs(_log_voxel_volume(other.affine) - wanted)
    misfit_in_unit_of_scan = abs(_log_voxel_volume(in_unit_of_scan) - wanted)
    return in_unit_of_scan if misfit_in_unit_of_scan < misfit_as_stated else other.affine


def _is_picture(scan: Scan) -> bool:
    return scan.path is not None and suffix_of(scan.path) in PICTURES


def _log_voxel_volume(affine: np.ndarray) -> float:
    return np.log(voxel_sizes(affine)).sum()


def fit_weights(
    scan: Scan,
    mask: Scan | None,
    weights: Scan | None,
    *,
    labels: Sequence[int] = (),
    resample: bool = False,
) -> np.ndarray | None:
    """Combine a mask and weights into one confidence for each voxel of a scan.

    Args:
        scan: Gives the grid.
        mask: Selects the voxels that are not 0, or those that have one of ``labels``.
        weights: A confidence of 0 or more for each voxel.
        labels: See ``mask``.
        resample: Interpolate a mask or weights that lie on another grid.

    Returns:
        An array with three axes: boolean for a mask alone, and otherwise the weights, which are 0
        outside the mask. It is ``None`` if neither is given.
    """
    require(
        mask is not None or len(labels) == 0,
        "mask labels were given without a mask. Give both or neither.",
    )
    confidence = None
    if mask is not None:
        with naming(f"mask {mask.name}"):
            values = aligned(mask, scan, resample_order=NEAREST if resample else None)
            confidence = _selected(values, labels)
    if weights is not None:
        with naming(f"weights {weights.name}"):
            values = aligned(weights, scan, resample_order=LINEAR if resample else None)
            values = _non_negative(values)
        confidence = values if confidence is None else values * confidence
    return None if confidence is None else np.ascontiguousarray(confidence)


def _selected(mask: np.ndarray, labels: Sequence[int]) -> np.ndarray:
    mask = np.nan_to_num(mask)
    has_whole_numbers = np.abs(mask - mask.round()).max() < _LABEL_ROUNDING
    require(
        has_whole_numbers or len(np.unique(mask)) <= 2,
        "it holds fractions, like a probability map. Pass it as --weights, or threshold it.",
    )
    selected = np.isin(mask.round(), labels) if len(labels) else np.abs(mask) >= _LABEL_ROUNDING
    if not selected.any():
        raise BlankError("no usable voxels: it selects nothing. Check it and its labels.")
    return selected


def _non_negative(weights: np.ndarray) -> np.ndarray:
    require(
        np.isfinite(weights).all() and weights.min() >= -_NEGATIVE_WEIGHT_TOLERANCE * weights.max(),
        "weights must be finite and 0 or more. Clip them first.",
    )
    return weights.clip(min=0)

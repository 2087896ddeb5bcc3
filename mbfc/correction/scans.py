"""Running a method on a scan. A series gets one field, from one reference volume."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mbfc.backend.arrays import Array, to_numpy
from mbfc.correction.estimate import Estimate, estimate_field
from mbfc.correction.prepare import prepare_volume
from mbfc.errors import naming
from mbfc.io.geometry import Orientation
from mbfc.io.gradients import reference_volumes
from mbfc.io.scan import Scan
from mbfc.methods.base import Method


def mean_volume(series: Array, indices: Sequence[int]) -> Array:
    """Average some volumes of an ``(I, J, K, volumes)`` series, without copying the series."""
    total = series[..., indices[0]]
    if len(indices) == 1:
        return total
    for index in indices[1:]:
        total = total + series[..., index]
    return total / len(indices)


def reference_of(scan: Scan, volume: int | None = None, series: Array | None = None) -> Array:
    """Return the ``(I, J, K)`` volume from which a scan's field is estimated.

    Args:
        scan: The scan.
        volume: The index that the user chose. By default the b=0 volumes are averaged, or else all.
        series: Stands in for the scan's voxels, to keep a tensor's device and gradients.
    """
    if series is None:
        series = scan.series
    return mean_volume(series, reference_volumes(scan, volume))


def estimate_scan(
    method: Method,
    scan: Scan,
    weights: np.ndarray | None = None,
    *,
    volume: int | None = None,
    device: Any = None,
    series: Array | None = None,
) -> Estimate:
    """Estimate the one field of a scan.

    ``weights`` is the user's mask or weights on the scan's grid. ``volume`` and ``series`` are as
    in :func:`reference_of`. The estimate's warnings include those from reading the scan.

    Raises:
        MbfcError: The scan cannot be fitted, as a phase image cannot. The message names it.
    """
    with naming(scan.name):
        type_warnings = scan.scan_type.check_fitted()
        reference = reference_of(scan, volume, series)
        estimate = estimate_field(method, reference, scan.grid, weights, device)
    return replace(estimate, warnings=(*type_warnings, *scan.warnings, *estimate.warnings))


def memberships_of(
    method: Any, scan: Scan, volume: int | None = None, onto: Orientation | None = None
) -> np.ndarray:
    """Return the tissue memberships of a method that has them, as ``(I, J, K, classes)``.

    If they are wanted for another scan with the same voxels, ``onto`` is the reordering from that
    scan's axes to this one's.
    """
    prepared = prepare_volume(reference_of(scan, volume), scan.grid).as_tensors()
    in_ras_order = to_numpy(method.memberships(prepared))
    orientation = Orientation.of(scan.grid)
    classes = [orientation.to_stored(membership) for membership in in_ras_order]
    if onto is not None:
        classes = [onto.to_stored(membership) for membership in classes]
    return np.stack(classes, axis=-1)

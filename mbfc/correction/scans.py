"""Running a method on a scan, which may be a series."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mbfc.backend.arrays import Array, to_numpy
from mbfc.correction.estimate import Estimate, estimate_field, prepare_volume
from mbfc.errors import naming
from mbfc.io.geometry import Orientation
from mbfc.io.gradients import reference_volumes
from mbfc.io.scan import Scan
from mbfc.methods.base import Method


def mean_volume(series: Array, chosen: Sequence[int]) -> Array:
    """Average the chosen volumes along the last axis, without copying the series."""
    total = series[..., chosen[0]]
    for index in chosen[1:]:
        total = total + series[..., index]
    return total / len(chosen) if len(chosen) > 1 else total


def reference_of(scan: Scan, volume: int | None = None, series: Array | None = None) -> Array:
    """Return the one volume from which a scan's field is estimated.

    ``series`` stands in for the scan's voxels, to keep a tensor's device and gradients.
    """
    series = scan.series if series is None else series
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
    """Estimate the one field of a scan. Errors name the scan, and phase is one."""
    with naming(scan.name):
        doubts = scan.scan_type.check_fitted()
        reference = reference_of(scan, volume, series)
        estimate = estimate_field(method, reference, scan.grid, weights, device)
    return replace(estimate, warnings=(*doubts, *scan.warnings, *estimate.warnings))


def memberships_of(
    method: Any, scan: Scan, volume: int | None = None, onto: Orientation | None = None
) -> np.ndarray:
    """Return the tissue memberships of a method that has them, as ``(I, J, K, classes)``.

    ``onto`` is the reordering from another scan's axes to this one's, if they are for that scan.
    """
    turn = Orientation.of(scan.grid)
    shares = method.memberships(prepare_volume(reference_of(scan, volume), scan.grid).as_tensors())
    stored = [turn.to_stored(share) for share in to_numpy(shares)]
    return np.stack([onto.to_stored(one) if onto else one for one in stored], -1)

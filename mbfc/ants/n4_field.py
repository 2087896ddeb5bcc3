"""N4's field as ANTs fits it: on its padded grid, and on the voxels that ITK's shrinking keeps."""

from math import ceil

import numpy as np
import SimpleITK as sitk

from mbfc.ants.parser import Command
from mbfc.errors import require
from mbfc.io.formats.itk_images import ItkHeader
from mbfc.io.scan import Scan
from mbfc.methods.n4.itk import n4_log_field

_MOST_PADDED_VOXELS = 2e9


def n4_field(
    command: Command, scan: Scan, *, inside: np.ndarray, weights: np.ndarray | None
) -> np.ndarray:
    """Return the field, which has the scan's shape, as have ``inside`` and ``weights``."""
    shape = scan.data.shape
    settings = dict(command.settings)
    padding = [(0, 0)] * len(shape)
    if command.distance:
        settings["spans"], padding = _spans_and_padding(scan, command.distance)
    padded_shape = [length + sum(ends) for length, ends in zip(shape, padding, strict=True)]
    require(
        np.prod(padded_shape, dtype=float) <= _MOST_PADDED_VOXELS,
        f"-b [{command.distance}] would pad the image to {padded_shape} voxels. Give a distance "
        "nearer the object's size, in the header's units.",
    )
    shrink_factors = [command.shrink if axis < 3 else 1 for axis in range(len(shape))]
    padding_before = [before for before, _ in padding]
    log_field = n4_log_field(
        scan.data,
        mask=inside,
        weights=weights,
        padding=padding,
        shrink=shrink_factors,
        shrink_offsets=_first_samples(scan.header, padded_shape, padding_before, shrink_factors),
        on_level=_report_level if command.verbose else None,
        **settings,
    )
    return np.exp(log_field, out=log_field)


def _report_level(level: int, iterations: int) -> None:
    print(f"Current level = {level}\n  {iterations} iterations")


def _spans_and_padding(scan: Scan, distance: float) -> tuple[list[int], list[tuple[int, int]]]:
    """Return each axis's number of spans, and the voxels before and after that make them whole.

    ANTs computes this in float32, and the rounding decides some cases.
    """
    span_length = np.float32(distance)
    spans, padding = [], []
    for length, spacing in zip(scan.data.shape, scan.header.spacing, strict=True):
        voxel_size = np.float32(spacing)
        extent = np.float32(length - 1) * voxel_size
        span_count = max(1, ceil(extent / span_length))
        extra_voxels = int((span_count * span_length - extent) / voxel_size + 0.5)
        before = extra_voxels // 2
        spans.append(span_count)
        padding.append((before, extra_voxels - before))
    return spans, padding


def _first_samples(
    header: ItkHeader, padded_shape: list[int], padding_before: list[int], factors: list[int]
) -> list[int]:
    """Return the voxel that ITK's shrink filter keeps first along each axis of the padded image.

    The filter centres a coarse grid on the fine one, and rounds after a trip through physical
    space, so a tie depends on the header's last bits. This makes the same trip with ITK's own
    arithmetic. Padding has negative indices there.
    """
    fine_size = np.array(padded_shape)
    fine_start = -np.array(padding_before)
    coarse_size = np.maximum(fine_size // factors, 1)
    coarse_start = np.ceil(fine_start / factors).astype(int)
    fine = _empty_grid(header, spacing=np.array(header.spacing))
    coarse = _empty_grid(header, spacing=np.array(header.spacing) * factors)

    shift = _centre(fine, fine_start, fine_size) - _centre(coarse, coarse_start, coarse_size)
    coarse.SetOrigin((header.origin + shift).tolist())
    first_point = coarse.TransformIndexToPhysicalPoint(coarse_start.tolist())
    first_index = fine.TransformPhysicalPointToIndex(first_point)
    return (np.maximum(first_index, coarse_start * factors) - fine_start).tolist()


def _empty_grid(header: ItkHeader, *, spacing: np.ndarray) -> sitk.Image:
    """Return an image of one voxel, which serves only to convert between indices and points."""
    grid = sitk.Image([1] * len(spacing), sitk.sitkUInt8)
    grid.SetOrigin(header.origin)
    grid.SetDirection(header.direction)
    grid.SetSpacing(spacing.tolist())
    return grid


def _centre(grid: sitk.Image, start: np.ndarray, size: np.ndarray) -> np.ndarray:
    middle_index = start + (size - 1) / 2
    return np.array(grid.TransformContinuousIndexToPhysicalPoint(middle_index.tolist()))

"""Stacking a series' slices, with the voxels and positions that dcm2niix gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import nibabel as nib
import numpy as np

from mbfc.errors import MbfcError, require
from mbfc.io.discovery.entry import Series
from mbfc.io.formats.dicom.datasets import read_dataset
from mbfc.io.formats.dicom.frames import Frame, cut_mosaics, frames_of
from mbfc.io.formats.dicom.volume_order import sort_into_volumes
from mbfc.io.geometry import LPS_TO_RAS, Orientation
from mbfc.io.gradients import UNWEIGHTED
from mbfc.io.scan import Scan, check_size

_SAME_POSITION_MM = 0.01
# Positions are rounded, so a gap between slices may be this much wider than the narrowest.
_WIDEST_EVEN_GAP = 1.1
# A gap that is twice the narrowest, give or take this many slices, lacks exactly one.
_ONE_SLICE_TOLERANCE = 0.2


class DicomHeader(nib.Nifti1Header):
    """A NIfTI header with no identifiers, and what it takes to write the scan as DICOM again.

    Attributes:
        files: For a classic series, the file of each slice and volume.
        orientation: The reordering from the stacked slices to the scan's axes.
        bottom_up: The rows of each slice were stacked in reverse.
        slope: The finest step between the values that the files could store.
    """

    files: list[list[Path]] | None = None
    orientation = Orientation((0, 1, 2), ())
    bottom_up = True
    slope = 1.0


@dataclass(frozen=True)
class _SlicePosition:
    """The frames of all volumes at one position, and its distance along the normal."""

    height_mm: float
    frames: list[Frame]


def read_series(series: Series) -> Scan:
    """Read a series, whatever the order of its files and frames."""
    frames, warnings = cut_mosaics(_read_frames(series))
    # Frames differ by rounding. Which of them gives the geometry must not depend on files' names.
    frames.sort(key=_numbering)
    first = frames[0]
    _check_alike(frames)
    header = DicomHeader()
    if any(frame.position is None for frame in frames):
        warnings.append("it has no slice positions, so its place and direction are a guess.")
        frames = _with_guessed_positions(frames)
        header.bottom_up = False
    positions = _slice_positions(frames, first.normal)
    _check_evenly_spaced(positions)
    _check_equal_repeats(positions)
    table = sort_into_volumes([position.frames for position in positions])

    data = _stacked_pixels(table)
    affine = _affine(table, first)
    if first.is_3d and data.ndim == 3 and len(table) > 1:  # dcm2niix stores these as RAS.
        header.orientation = Orientation.of(affine)
        affine = affine @ header.orientation.index_map(data.shape)
        data = header.orientation.to_ras(data).copy()
    header.set_data_shape(data.shape)
    header.set_qform(affine, code=1)
    header.set_sform(affine, code=1)
    header.set_xyzt_units("mm", "sec")
    header["pixdim"][4] = first.repetition_s
    header.slope = min(frame.slope for frame in frames)
    if all(frame.is_classic for frame in frames):
        header.files = [[frame.path for frame in repeats] for repeats in table]
    step_s = first.repetition_s or None
    scan = Scan(data, affine, str(series), header, step_s=step_s, warnings=tuple(warnings))
    return _with_gradient_table(scan, table[0])


def _read_frames(series: Series) -> list[Frame]:
    frames: list[Frame] = []
    for path, indices in zip(series.files, series.frames, strict=True):
        frames_of_file = frames_of(read_dataset(path, pixels=True), path, indices)
        if not frames:  # The first file shows how large the whole will be.
            frame_count = len(frames_of_file) * len(series.files)
            check_size((*frames_of_file[0].pixels.shape, 1, frame_count), itemsize=4)
        frames += frames_of_file
    return frames


def _numbering(frame: Frame) -> tuple[object, ...]:
    clues = frame.clues
    return clues.acquisition, clues.instance, clues.indices, clues.frame_index


def _check_alike(frames: Sequence[Frame]) -> None:
    same_size = len({frame.pixels.shape for frame in frames}) == 1
    all_steps = np.array([frame.steps for frame in frames])
    require(
        same_size and np.allclose(all_steps, all_steps[0], atol=_SAME_POSITION_MM),
        "its slices differ in size or direction, as in a localiser. Leave this series out.",
    )


def _with_guessed_positions(frames: Sequence[Frame]) -> list[Frame]:
    """Stack frames in their order, around the origin."""
    first = frames[0]
    rows, columns = first.pixels.shape
    corner = np.array([1 - columns, 1 - rows]) / 2 @ first.steps
    middle = (len(frames) - 1) / 2
    placed = []
    for index, frame in enumerate(frames):
        position = corner + (index - middle) * first.spacing_mm * first.normal
        # dcm2niix leaves the rows of such a file as they are, so undo their reversal beforehand.
        placed.append(replace(frame, pixels=frame.pixels[::-1], position=position))
    return placed


def _slice_positions(frames: Sequence[Frame], normal: np.ndarray) -> list[_SlicePosition]:
    """Group frames by their position, from the lowest along the normal to the highest."""
    heights_mm = [float(_position_of(frame) @ normal) for frame in frames]
    positions: list[_SlicePosition] = []
    for index in np.argsort(heights_mm, kind="stable"):
        if not positions or heights_mm[index] - positions[-1].height_mm > _SAME_POSITION_MM:
            positions.append(_SlicePosition(heights_mm[index], []))
        positions[-1].frames.append(frames[index])
    return positions


def _position_of(frame: Frame) -> np.ndarray:
    assert frame.position is not None, "Missing positions have been guessed by now."
    return frame.position


def _check_evenly_spaced(positions: Sequence[_SlicePosition]) -> None:
    gaps_mm = np.diff([position.height_mm for position in positions])
    for index, (below, above) in enumerate(pairwise(positions)):
        gap_mm, usual_mm = gaps_mm[index], gaps_mm.min()
        if gap_mm <= _WIDEST_EVEN_GAP * usual_mm:
            continue
        before, after = below.frames[0], above.frames[0]
        what = "slices are missing or uneven"
        if abs(gap_mm / usual_mm - 2) < _ONE_SLICE_TOLERANCE:
            lower, higher = sorted((before.clues.instance, after.clues.instance))
            instance = f" (instance {lower + 1})" if higher - lower == 2 else ""
            what = f"slice {index + 2}{instance} is missing"
        raise MbfcError(
            f"{what} at {below.height_mm + usual_mm:.2f} mm: {before.path.name} and "
            f"{after.path.name} are {gap_mm:.3g} mm apart, not {usual_mm:.3g}. Export the series "
            "again."
        )


def _check_equal_repeats(positions: Sequence[_SlicePosition]) -> None:
    volume_count = max(len(position.frames) for position in positions)
    for number, position in enumerate(positions, start=1):
        missing = volume_count - len(position.frames)
        require(
            not missing,
            f"slice {number}, at {position.height_mm:.2f} mm, is missing from {missing} of "
            f"{volume_count} volumes. Export the series again.",
        )


def _stacked_pixels(table: Sequence[Sequence[Frame]]) -> np.ndarray:
    """Stack frames that are indexed (position, volume), with rows bottom up as in dcm2niix.

    The result is indexed (column, row, slice), and then by volume if there are several.
    """
    volumes = zip(*table, strict=True)
    data = np.array([[frame.pixels[::-1] for frame in volume] for volume in volumes]).T
    return data[..., 0] if data.shape[3] == 1 else data


def _affine(table: Sequence[Sequence[Frame]], first: Frame) -> np.ndarray:
    """Return the matrix from the indices of the stacked pixels to RAS millimetres."""
    lowest, highest = _position_of(table[0][0]), _position_of(table[-1][0])
    if len(table) > 1:
        to_next_slice = (highest - lowest) / (len(table) - 1)
    else:
        to_next_slice = first.spacing_mm * first.normal
    to_next_column, to_next_row = first.steps
    bottom_row = lowest + (first.pixels.shape[0] - 1) * to_next_row
    lps = np.eye(4)
    lps[:3] = np.column_stack([to_next_column, -to_next_row, to_next_slice, bottom_row])
    return LPS_TO_RAS @ lps


def _with_gradient_table(scan: Scan, volumes: Sequence[Frame]) -> Scan:
    """Add the weighting that one slice of each volume states, if any is weighted."""
    bvals = np.array([frame.bval for frame in volumes])
    if not bvals.any():
        return scan
    bvecs = np.array([frame.bvec for frame in volumes]) @ LPS_TO_RAS[:3, :3]
    warnings = scan.warnings
    undirected = np.sum((bvals > UNWEIGHTED) & ~bvecs.any(axis=1))
    if undirected and len(bvals) > 1:
        warnings += (
            f"{undirected} weighted volumes state no direction, as trace images do. Their bvec "
            "is 0.",
        )
    return replace(scan, bvals=bvals, bvecs=bvecs, warnings=warnings)

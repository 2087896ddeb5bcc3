"""Stacking a series' slices, with the voxels and positions that dcm2niix gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np

from mbfc.errors import MbfcError, require
from mbfc.io.discovery.entry import Series
from mbfc.io.formats.dicom.detect import read_dataset
from mbfc.io.formats.dicom.frames import Frame, frames_of
from mbfc.io.geometry import LPS_TO_RAS, Orientation
from mbfc.io.gradients import UNWEIGHTED
from mbfc.io.scan import Scan, check_size

_SAME_SLICE_MM = 0.01


class DicomHeader(nib.Nifti1Header):
    """A NIfTI header with no identifiers, and for a classic series the file of each slice."""

    files: list[list[Path]] | None = None
    turn = Orientation((0, 1, 2), ())  # From the stacked slices to the scan's axes.
    bottom_up = True  # The rows of each slice are stacked in reverse.


@dataclass(frozen=True)
class _Stack:
    """The repeats of one slice position, in the order of acquisition."""

    height: float
    position: np.ndarray
    frames: list[Frame]


def read_series(series: Series) -> Scan:
    """Read a series, whatever the order of its files."""
    frames: list[Frame] = []
    for path, indices in zip(series.files, series.frames, strict=True):
        found = frames_of(read_dataset(path, pixels=True), path, indices)
        if not frames:
            check_size((*found[0].pixels.shape, 1, len(found) * len(series.files)), itemsize=4)
        frames += found
    first, warnings, header = frames[0], [], DicomHeader()
    require(
        all(
            f.pixels.shape == first.pixels.shape and np.allclose(f.steps, first.steps, atol=0.01)
            for f in frames
        ),
        "its slices differ in size or direction, as in a localiser. Leave this series out.",
    )
    normal = np.cross(*first.steps)
    normal /= np.linalg.norm(normal)
    if any(frame.position is None for frame in frames):
        warnings.append("it has no slice positions, so its place and direction are a guess.")
        header.bottom_up = False
        corner = (1 - np.array(first.pixels.shape[::-1])) / 2 @ first.steps
        frames = [  # dcm2niix leaves the rows of such a file as they are stored.
            replace(
                frame,
                pixels=frame.pixels[::-1],
                position=corner + (index - (len(frames) - 1) / 2) * first.thickness * normal,
            )
            for index, frame in enumerate(sorted(frames, key=lambda f: f.order))
        ]
    stacks = _stacks(frames, normal)
    _check_complete(stacks)

    # Like dcm2niix, store the rows bottom up.
    data = np.array(
        [
            [f.pixels[::-1] for f in repeat]
            for repeat in zip(*(s.frames for s in stacks), strict=True)
        ]
    ).T
    between = first.thickness * normal
    if len(stacks) > 1:
        between = (stacks[-1].position - stacks[0].position) / (len(stacks) - 1)
    origin = stacks[0].position + (data.shape[1] - 1) * first.steps[1]
    affine = (
        LPS_TO_RAS @ np.r_[np.c_[first.steps[0], -first.steps[1], between, origin], [[0, 0, 0, 1]]]
    )
    data = data[..., 0] if data.shape[3] == 1 else data
    if first.volumetric and data.ndim == 3 and len(stacks) > 1:  # dcm2niix stores these as RAS.
        header.turn = Orientation.of(affine)
        affine = affine @ header.turn.index_map(data.shape)
        data = np.flip(data.transpose(header.turn.order), header.turn.flips).copy()
    header.set_data_shape(data.shape)
    header.set_qform(affine, code=1)
    header.set_sform(affine, code=1)
    header.set_xyzt_units("mm", "sec")
    header["pixdim"][4] = first.repetition_s
    if first.classic:
        header.files = [[frame.path for frame in stack.frames] for stack in stacks]
    scan = Scan(data, affine, str(series), header, step_s=first.repetition_s or None)
    bvals = np.array([frame.bval for frame in stacks[0].frames])
    if bvals.any():
        bvecs = np.array([frame.bvec for frame in stacks[0].frames]) @ LPS_TO_RAS[:3, :3]
        scan = replace(scan, bvals=bvals, bvecs=bvecs)
        if len(bvals) > 1 and (lost := np.sum((bvals > UNWEIGHTED) & ~bvecs.any(1))):
            warnings.append(
                f"{lost} weighted volumes state no direction, as trace images do. Their bvec is 0."
            )
    return replace(scan, warnings=tuple(warnings))


def _stacks(frames: Sequence[Frame], normal: np.ndarray) -> list[_Stack]:
    stacks: list[_Stack] = []
    placed = [(float(f.position @ normal), f.position, f) for f in frames if f.position is not None]
    for height, position, frame in sorted(placed, key=lambda entry: entry[0]):
        if not stacks or height - stacks[-1].height > _SAME_SLICE_MM:
            stacks.append(_Stack(height, position, []))
        stacks[-1].frames.append(frame)
    for stack in stacks:
        stack.frames.sort(key=lambda frame: frame.order)
    return stacks


def _check_complete(stacks: Sequence[_Stack]) -> None:
    gaps = np.diff([stack.height for stack in stacks])
    for index, gap in enumerate(gaps):
        if gap > 1.1 * gaps.min():
            before, after = stacks[index].frames[0], stacks[index + 1].frames[0]
            lost = gap / gaps.min() - 1
            numbers = sorted((before.order[1], after.order[1]))
            which = f" (instance {numbers[0] + 1})" * (numbers[1] - numbers[0] == 2)
            what = (
                f"slice {index + 2}{which} is missing"
                if abs(lost - 1) < 0.2
                else "slices are missing or uneven"
            )
            raise MbfcError(
                f"{what} at {stacks[index].height + gaps.min():.2f} mm: {before.path.name} and "
                f"{after.path.name} are {gap:.3g} mm apart, not {gaps.min():.3g}. Export the "
                "series again."
            )
    repeats = max(len(stack.frames) for stack in stacks)
    for index, stack in enumerate(stacks):
        require(
            len(stack.frames) == repeats,
            f"slice {index + 1}, at {stack.height:.2f} mm, is missing from "
            f"{repeats - len(stack.frames)} of {repeats} volumes. Export the series again.",
        )

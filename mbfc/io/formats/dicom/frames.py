"""DICOM files as a list of scaled slices, whether they are classic, enhanced or tiled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mbfc.io.formats.dicom.attributes import Attributes
from mbfc.io.formats.dicom.diffusion import weighting
from mbfc.io.formats.dicom.mosaics import Tiling, tiling_of
from mbfc.io.formats.dicom.pixels import stored_grey
from mbfc.io.formats.dicom.volume_order import VolumeClues, clues_of

PHILIPS_SCALE = (0x2005, 0x100E)
_DEFAULT_REPETITION_MS = 1000
# The mosaics of a series lie in one place. Images in this many places are a stack of slices.
_FEWEST_PLACES_OF_A_STACK = 3


@dataclass(frozen=True, kw_only=True)
class Frame:
    """A slice. Positions and directions are in DICOM's LPS millimetres.

    Attributes:
        path: Its file.
        pixels: Scaled values, indexed (row, column).
        slope: The step between two of those values that the file can store.
        position: The middle of the first pixel. ``None`` if the file does not say.
        steps: The moves to the next column and to the next row, of shape ``(2, 3)``.
        spacing_mm: The distance to the next slice, as the header states it.
        clues: What it says about the volume to which it belongs.
        bval: Its diffusion weighting, or 0.
        bvec: The direction of that, or 0.
        repetition_s: The repetition time.
        is_classic: It has a file to itself.
        is_3d: It is part of a 3D acquisition other than EPI.
        tiling: The layout of the slices within it, if it is marked as a mosaic.
    """

    path: Path
    pixels: np.ndarray
    slope: float
    position: np.ndarray | None
    steps: np.ndarray
    spacing_mm: float
    clues: VolumeClues
    bval: float
    bvec: np.ndarray
    repetition_s: float
    is_classic: bool
    is_3d: bool
    tiling: Tiling | None

    @property
    def normal(self) -> np.ndarray:
        """The unit vector at right angles to the slice."""
        normal = np.cross(*self.steps)
        return normal / np.linalg.norm(normal)


def frames_of(dataset: Any, path: Path, indices: Sequence[int]) -> list[Frame]:
    """Decode the frames of a file that have these indices. Mosaics are left whole."""
    stored = stored_grey(dataset, path)
    return [_frame(Attributes(dataset, index), path, index, stored[index]) for index in indices]


def cut_mosaics(frames: list[Frame]) -> tuple[list[Frame], list[str]]:
    """Return the slices in a series' frames, and warnings of what had to be assumed."""
    if all(frame.tiling is None for frame in frames) or _are_stacked(frames):
        return frames, []
    slices = []
    warnings: list[str] = []
    for frame in frames:
        if frame.tiling is None:
            slices.append(frame)
            continue
        warnings += frame.tiling.warnings
        tiles = frame.tiling.cut(frame.pixels)
        for pixels, position in zip(tiles, frame.tiling.positions, strict=True):
            slices.append(replace(frame, pixels=pixels, position=position, is_classic=False))
    return slices, list(dict.fromkeys(warnings))


def _are_stacked(frames: list[Frame]) -> bool:
    """Say whether frames lie one above another, as plain slices do, whatever their marks."""
    normal = frames[0].normal
    heights = [frame.position @ normal for frame in frames if frame.position is not None]
    if not heights:
        return False
    places = set(np.round((np.array(heights) - min(heights)) / frames[0].spacing_mm))
    return len(places) >= _FEWEST_PLACES_OF_A_STACK


def _frame(frame: Attributes, path: Path, index: int, stored: np.ndarray) -> Frame:
    slope, intercept = _scaling(frame)
    position = frame.numbers("ImagePositionPatient")
    # PixelSpacing gives the distance between rows first.
    column_and_row_mm = np.array(frame.get("PixelSpacing", [1, 1]), float)[::-1]
    steps = frame.cosines * column_and_row_mm[:, None]
    spacing_mm = abs(float(frame.get("SpacingBetweenSlices") or frame.get("SliceThickness") or 1))
    bval, bvec = weighting(frame)
    is_epi = "EP" in frame.text("ScanningSequence")
    return Frame(
        path=path,
        pixels=(stored * slope + intercept).astype(np.float32),
        slope=abs(slope),
        position=position,
        steps=steps,
        spacing_mm=spacing_mm,
        clues=clues_of(frame, index, bval, bvec),
        bval=bval,
        bvec=bvec,
        repetition_s=float(frame.get("RepetitionTime", _DEFAULT_REPETITION_MS)) / 1000,
        is_classic=frame.is_classic,
        is_3d=position is not None and frame.get("MRAcquisitionType") == "3D" and not is_epi,
        tiling=tiling_of(frame, steps, spacing_mm),
    )


def _scaling(frame: Attributes) -> tuple[float, float]:
    """Return the slope and intercept that make stored values proportional to the signal."""
    slope = float(frame.get("RescaleSlope", 1))
    intercept = float(frame.get("RescaleIntercept", 0))
    philips_scale = frame.number(PHILIPS_SCALE, "<f4") if frame.maker == "philips" else None
    if philips_scale:  # Philips' public scaling is only for display.
        return 1 / philips_scale, intercept / (slope * philips_scale)
    return slope, intercept

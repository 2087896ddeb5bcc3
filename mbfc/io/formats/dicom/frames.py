"""One DICOM file as a list of slices, whether it is classic, enhanced or tiled."""

import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, sqrt
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

from mbfc.errors import MbfcError, require
from mbfc.io.formats.dicom.attributes import Attributes
from mbfc.io.formats.dicom.diffusion import weighting
from mbfc.io.scan import as_grey, check_size

PHILIPS_SCALE = (0x2005, 0x100E)
_UIH_COUNT, _UIH_TILES = (0x0065, 0x1050), (0x0065, 0x1051)
_PIXEL_MODULE = (
    *("SamplesPerPixel", "PhotometricInterpretation", "Rows", "Columns", "NumberOfFrames"),
    *("BitsAllocated", "BitsStored", "HighBit", "PixelRepresentation"),
    *("PlanarConfiguration", "PixelData", "SOPInstanceUID"),
)


@dataclass(frozen=True)
class Frame:
    """A slice. Positions are in DICOM's LPS millimetres.

    Attributes:
        path: Its file.
        pixels: Scaled values, indexed (row, column).
        position: The middle of the first pixel. ``None`` if the file does not say.
        steps: The moves to the next column and to the next row.
        thickness: The distance to the next slice, as the header states it.
        order: Acquisition, instance and frame number: what orders repeats of one position.
        bval: Its diffusion weighting, or 0.
        bvec: The direction of that, or 0.
        classic: It has a file to itself.
        volumetric: It is part of a 3D acquisition other than EPI.
    """

    path: Path
    pixels: np.ndarray
    position: np.ndarray | None
    steps: np.ndarray
    thickness: float
    order: tuple[int, int, int]
    bval: float
    bvec: np.ndarray
    repetition_s: float
    classic: bool
    volumetric: bool


def frames_of(dataset: Any, path: Path, indices: Sequence[int]) -> list[Frame]:
    """Decode the slices in those frames of a file."""
    count, samples = int(dataset.get("NumberOfFrames") or 1), dataset.get("SamplesPerPixel", 1)
    check_size((dataset.Columns, dataset.Rows, 1, count), itemsize=2 * samples)
    try:
        stored = _stored_values(dataset).reshape(count, dataset.Rows, dataset.Columns, samples)
    except Exception as error:  # Each decoder has errors of its own.
        raise MbfcError(
            f"the pixels of {path} are damaged or incomplete. Export it again."
        ) from error
    is_ybr = str(dataset.get("PhotometricInterpretation")).startswith("YBR")
    only_luminance = samples == 1 or (is_ybr and (stored[..., 1:] == 128).all())
    stored = stored[..., 0] if only_luminance else as_grey(stored)
    frames = [_frame(Attributes(dataset, i), path, i, stored[i]) for i in indices]
    types, whole = dataset.get("ImageType") or (), Attributes(dataset)
    if "MOSAIC" in types:
        return _siemens_tiles(whole, frames[0])
    is_grid = "VFRAME" in types or (whole.maker == "uih" and (whole.number(_UIH_COUNT) or 0) > 1)
    return _uih_tiles(whole, frames[0]) if is_grid else frames


def _stored_values(dataset: Any) -> np.ndarray:
    if not dataset.file_meta.get("TransferSyntaxUID"):
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    if not dataset.file_meta.TransferSyntaxUID.is_compressed:
        return dataset.pixel_array
    # SimpleITK decodes every syntax with no further package.
    # It is given only the pixels, so that it cannot scale them.
    import SimpleITK as sitk

    bare = pydicom.FileDataset(
        "", {}, b"\0" * 128, pydicom.dataset.FileMetaDataset(dataset.file_meta)
    )
    for keyword in _PIXEL_MODULE:
        if keyword in dataset:
            bare[keyword] = dataset[keyword]
    bare.SOPClassUID = "1.2.840.10008.5.1.4.1.1.7.3"  # Multi-frame secondary capture.
    bare.file_meta.MediaStorageSOPClassUID = bare.SOPClassUID
    with tempfile.TemporaryDirectory() as folder:
        save_dataset(bare, Path(folder, "pixels.dcm"))
        return sitk.GetArrayFromImage(sitk.ReadImage(str(Path(folder, "pixels.dcm"))))


def save_dataset(dataset: Any, path: Path) -> None:
    """Write explicit little-endian DICOM, with pydicom 2 or 3."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dataset.is_little_endian, dataset.is_implicit_VR = True, False
        pydicom.dcmwrite(path, dataset, write_like_original=False)


def _frame(frame: Attributes, path: Path, index: int, stored: np.ndarray) -> Frame:
    find = frame.get
    slope, intercept = float(find("RescaleSlope", 1)), float(find("RescaleIntercept", 0))
    if frame.maker == "philips" and (scale := frame.number(PHILIPS_SCALE, "<f4")):
        slope, intercept = 1 / scale, intercept / (slope * scale)  # Proportional to the signal.
    position = frame.numbers("ImagePositionPatient")
    return Frame(
        path,
        (stored * slope + intercept).astype(np.float32),
        position,
        frame.cosines * np.array(find("PixelSpacing", [1, 1]), float)[::-1, None],
        abs(float(find("SpacingBetweenSlices") or find("SliceThickness") or 1)),
        (int(find("AcquisitionNumber", 0)), int(find("InstanceNumber", 0)), index),
        *weighting(frame),
        float(find("RepetitionTime", 1000)) / 1000,
        "NumberOfFrames" not in frame.dataset,
        position is not None
        and find("MRAcquisitionType") == "3D"
        and "EP" not in find("ScanningSequence", ""),
    )


def _siemens_tiles(file: Attributes, mosaic: Frame) -> list[Frame]:
    """Cut up a mosaic, whose position is that of one large slice with the same middle."""
    stated = file.csa_numbers("NumberOfImagesInMosaic")
    count = 0 if stated is None else int(stated[0])
    require(count and mosaic.position is not None, _lost_header("Siemens"))
    across = ceil(sqrt(count))
    rows, columns = (n // across for n in mosaic.pixels.shape)
    first = mosaic.position + (across - 1) / 2 * np.array([columns, rows]) @ mosaic.steps
    normal = np.cross(*mosaic.steps)
    stated = file.csa_numbers("SliceNormalVector")
    normal *= (1 if stated is None else np.sign(stated @ normal)) / np.linalg.norm(normal)
    return _cut(
        mosaic, across, across, [first + i * mosaic.thickness * normal for i in range(count)]
    )


def _uih_tiles(file: Attributes, grid: Frame) -> list[Frame]:
    """Cut up United Imaging's grid, which has no more rows than it needs, and lists each tile."""
    tiles = file.get(_UIH_TILES, ())
    if isinstance(tiles, bytes):
        tiles = pydicom.values.convert_SQ(tiles, True, True)
    positions = [
        np.array(t.ImagePositionPatient, float) for t in tiles if "ImagePositionPatient" in t
    ]
    count = len(positions)
    require(count and file.number(_UIH_COUNT) in (None, count), _lost_header("United Imaging"))
    across = ceil(sqrt(count))
    return _cut(grid, ceil(count / across), across, positions)


def _lost_header(maker: str) -> str:
    return f"this mosaic has lost its {maker} header. Anonymise it without removing private tags."


def _cut(whole: Frame, down: int, across: int, positions: Sequence[np.ndarray]) -> list[Frame]:
    rows, columns = whole.pixels.shape[0] // down, whole.pixels.shape[1] // across
    tiles = whole.pixels[: down * rows, : across * columns].reshape(down, rows, across, columns)
    return [
        replace(whole, pixels=tiles[i // across, :, i % across], position=position, classic=False)
        for i, position in enumerate(positions)
    ]

"""One DICOM file as a list of slices, whether it is classic, enhanced or a mosaic."""

import tempfile
import warnings
from dataclasses import dataclass, replace
from math import ceil, sqrt
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

from mbfc.errors import MbfcError, require
from mbfc.io.scan import COLOUR, check_size

PHILIPS_SCALE = (0x2005, 0x100E)
_PIXEL_MODULE = (
    *("SamplesPerPixel", "PhotometricInterpretation", "Rows", "Columns", "NumberOfFrames"),
    *("BitsAllocated", "BitsStored", "HighBit", "PixelRepresentation"),
    *("PixelData", "SOPInstanceUID"),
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
        classic: It has a file to itself.
        volumetric: It is part of a 3D acquisition other than EPI.
    """

    path: Path
    pixels: np.ndarray
    position: np.ndarray | None
    steps: np.ndarray
    thickness: float
    order: tuple[int, int, int]
    bval: float | None
    repetition_s: float
    classic: bool
    volumetric: bool


def frames_of(dataset: Any, path: Path) -> list[Frame]:
    """Decode a file's slices. Of an enhanced file with several parts, only the magnitudes."""
    require(dataset.get("SamplesPerPixel", 1) == 1, COLOUR)
    count = int(dataset.get("NumberOfFrames") or 1)
    check_size((count, dataset.Rows, dataset.Columns))
    try:
        stored = _stored_values(dataset).reshape(count, dataset.Rows, dataset.Columns)
    except Exception as error:  # Each decoder has errors of its own.
        raise MbfcError(
            f"the pixels of {path} are damaged or incomplete. Export it again."
        ) from error
    frames = [_frame(dataset, path, index, stored[index]) for index in range(count)]
    parts = [_lookup(dataset, index)("ComplexImageComponent") for index in range(count)]
    if "MAGNITUDE" in parts:
        frames = [frame for frame, part in zip(frames, parts, strict=True) if part == "MAGNITUDE"]
    return _tiles(dataset, frames[0]) if "MOSAIC" in (dataset.get("ImageType") or ()) else frames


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


def _lookup(dataset: Any, index: int) -> Any:
    """Return a function that seeks a frame's attribute in its own, shared and top groups."""
    groups = [
        *dataset.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1],
        *dataset.get("SharedFunctionalGroupsSequence", []),
    ]
    # Makers repeat attributes in private sequences. Those count where the public ones are silent.
    sequences = [
        element for group in groups for element in group if element.VR == "SQ" and element.value
    ]
    places = [element.value[0] for element in sorted(sequences, key=lambda e: e.is_private)]

    def find(key: Any, default: Any = None) -> Any:
        values = (
            place[key].value
            for place in (*places, dataset)
            if key in place and place[key].VR != "SQ"
        )
        return next((value for value in values if value not in (None, "")), default)

    return find


def _number(value: Any, float32: bool = False) -> float | None:
    """Implicit VR leaves private numbers as bytes."""
    if isinstance(value, bytes):
        return float(
            np.frombuffer(value, "<f4")[0] if float32 else value.split(b"\\")[0].strip(b" \0")
        )
    return None if value is None else float(np.ravel(value)[0])


def _frame(dataset: Any, path: Path, index: int, stored: np.ndarray) -> Frame:
    find, maker = _lookup(dataset, index), str(dataset.get("Manufacturer", "")).lower()
    slope, intercept = float(find("RescaleSlope", 1)), float(find("RescaleIntercept", 0))
    if "philips" in maker and (scale := _number(find(PHILIPS_SCALE), float32=True)):
        slope, intercept = 1 / scale, intercept / (slope * scale)  # Proportional to the signal.
    bval = _number(find("DiffusionBValue"))
    if bval is None and maker.startswith("siemens"):
        bval = _number(find((0x0019, 0x100C)))
    if bval is None and maker.startswith("ge") and find((0x0043, 0x1039)):
        bval = (_number(find((0x0043, 0x1039))) or 0) % 1e6  # GE may add a thousand million.
    cosines = np.array(find("ImageOrientationPatient", [1, 0, 0, 0, 1, 0]), float).reshape(2, 3)
    position = find("ImagePositionPatient")
    return Frame(
        path,
        (stored * slope + intercept).astype(np.float32),
        None if position is None else np.array(position, float),
        cosines * np.array(find("PixelSpacing", [1, 1]), float)[::-1, None],
        abs(float(find("SpacingBetweenSlices") or find("SliceThickness") or 1)),
        (int(find("AcquisitionNumber", 0)), int(find("InstanceNumber", 0)), index),
        bval,
        float(find("RepetitionTime", 1000)) / 1000,
        "NumberOfFrames" not in dataset,
        position is not None
        and find("MRAcquisitionType") == "3D"
        and "EP" not in find("ScanningSequence", ""),
    )


def _tiles(dataset: Any, mosaic: Frame) -> list[Frame]:
    """Cut up a Siemens mosaic, whose position is that of one large slice with the same middle."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # nibabel calls its DICOM readers experimental.
        from nibabel.nicom import csareader

        private = csareader.get_csa_header(dataset)
    count = csareader.get_n_mosaic(private) if private else None
    require(
        count and mosaic.position is not None,
        "this mosaic has lost its Siemens header. Anonymise it without removing private tags.",
    )
    across = ceil(sqrt(count or 1))
    rows, columns = (n // across for n in mosaic.pixels.shape)
    first = mosaic.position + (across - 1) / 2 * np.array([columns, rows]) @ mosaic.steps
    normal = np.cross(*mosaic.steps)
    stated = csareader.get_slice_normal(private)
    normal *= (1 if stated is None else np.sign(stated @ normal)) / np.linalg.norm(normal)
    tiles = mosaic.pixels[: across * rows, : across * columns].reshape(
        across, rows, across, columns
    )
    return [
        replace(
            mosaic,
            pixels=tiles[index // across, :, index % across],
            position=first + index * mosaic.thickness * normal,
            classic=False,
        )
        for index in range(count or 0)
    ]

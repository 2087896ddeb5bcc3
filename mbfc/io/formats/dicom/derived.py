"""Writing corrected voxels as a new classic series.

Classic MR has no Modality LUT (PS3.3 A.4), so a viewer may ignore ``RescaleSlope``. The stored
values therefore are the corrected values themselves wherever 16 bits can hold them, and the scans
of one acquisition get one slope where they cannot.
"""

from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.dataset import FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, generate_uid

from mbfc.errors import MbfcError
from mbfc.io.formats.dicom.attributes import as_text
from mbfc.io.formats.dicom.datasets import read_dataset, save_dataset
from mbfc.io.formats.dicom.frames import PHILIPS_SCALE
from mbfc.io.scan import Scan

# What describes the old stored values. The private ones are Philips' scaling.
_OUTDATED = (
    "PixelData",
    "PlanarConfiguration",
    "PixelPaddingValue",
    "SmallestImagePixelValue",
    "LargestImagePixelValue",
    "SmallestPixelValueInSeries",
    "LargestPixelValueInSeries",
    "IconImageSequence",
    "RealWorldValueMappingSequence",
    "ModalityLUTSequence",
    "VOILUTSequence",
    "WindowCenterWidthExplanation",
    PHILIPS_SCALE,
    (0x2005, 0x100D),
    (0x2005, 0x1409),
    (0x2005, 0x140A),
    (0x2005, 0x140F),
)
# The slope is rounded to fit its 16 characters. This keeps the peak in range all the same.
_HEADROOM = 1.00001
# The window leaves out this percentage of the voxels at each end.
_OUTSIDE_WINDOW = 0.5
# One window can show both stored and rescaled values only while they are within this factor.
_WIDEST_SHARED_WINDOW = 3
_SERIES_NUMBER_OFFSET = 10000
_DESCRIPTION_ENDING = " mbfc"
_LONGEST_DESCRIPTION = 64


def source_files(scan: Scan) -> list[list[Path]]:
    """Return the file behind each slice and volume, or refuse a scan that is no classic series."""
    files = getattr(scan.header, "files", None)
    if not files:
        raise MbfcError(
            "only a classic DICOM series, one slice a file, can be written as DICOM. Leave out "
            "--dicom."
        )
    return files


def slope_for(data: np.ndarray, like: Scan) -> float:
    """Return the slope with which corrected voxels fit into 16 bits, unclipped.

    It is 1, unless the voxels need a coarser step or their source ``like`` had a finer one. Scans
    whose ratios matter must all be written with the largest of their slopes.
    """
    largest_stored = np.iinfo(_stored_type(data)).max
    needed = float(np.abs(data).max()) * _HEADROOM / largest_stored
    return max(needed, min(like.header.slope or 1, 1))


def write_series(
    data: np.ndarray, like: Scan, folder: Path, method: str, *, slope: float | None = None
) -> None:
    """Write corrected voxels as a derived series with new UIDs.

    Args:
        data: The voxels, in the shape of ``like``.
        like: The classic series from which they come.
        folder: A new folder for the files.
        method: The name of the method, for the description of the derivation.
        slope: That of the whole acquisition, if the scan has partners. See :func:`slope_for`.
    """
    files = source_files(like)
    slope_text = f"{slope or slope_for(data, like):.8g}"
    slope = float(slope_text)
    values = _as_slices(data, like)
    stored_type = _stored_type(values)
    lowest, highest = _window(values, slope)
    pixel_attributes = {
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": int(stored_type.kind == "i"),
        "RescaleSlope": slope_text,
        "RescaleIntercept": "0",
        "RescaleType": "US",  # Unspecified.
        "WindowCenter": f"{(lowest + highest) / 2:.6g}",
        "WindowWidth": f"{max(highest - lowest, 1):.6g}",
    }
    series_uid = generate_uid()
    folder.mkdir()
    file_number = 0
    for position, repeats in enumerate(files):
        for volume, path in enumerate(repeats):
            dataset = read_dataset(path, pixels=False)
            _mark_derived(dataset, series_uid, method)
            dataset.update(pixel_attributes)
            stored = (values[:, :, position, volume].T / slope).round().astype(stored_type)
            dataset.add_new("PixelData", "OW", stored.tobytes())
            file_number += 1
            save_dataset(dataset, folder / f"{file_number:05}.dcm")


def _stored_type(values: np.ndarray) -> np.dtype[Any]:
    return np.dtype("<i2" if values.min() < 0 else "<u2")


def _as_slices(data: np.ndarray, like: Scan) -> np.ndarray:
    """Undo what the reader did to the axes. The result is indexed (column, row, slice, volume)."""
    orientation = like.header.orientation
    series = data.reshape(like.series.shape, order="F")
    values = np.flip(series, orientation.flips).transpose(*orientation.inverse, 3)
    return values[:, ::-1] if like.header.bottom_up else values


def _window(values: np.ndarray, slope: float) -> tuple[float, float]:
    """Return the values to show as black and as white, if possible with and without the slope."""
    lowest, highest = 0.0, 1.0
    if values.max() > 0:
        highest = float(np.percentile(values[values > 0], 100 - _OUTSIDE_WINDOW))
    if values.min() < 0:
        lowest = min(float(np.percentile(values, _OUTSIDE_WINDOW)), 0)
    if 1 / _WIDEST_SHARED_WINDOW <= slope < 1:  # The stored values are the larger ones.
        return lowest / slope, highest / slope
    return lowest, highest


def _mark_derived(dataset: Any, series_uid: str, method: str) -> None:
    """Turn a source file's data set into that of a new, derived image with no pixels yet."""
    for tag in _OUTDATED:
        if tag in dataset:
            del dataset[tag]
    if dataset.get("SamplesPerPixel", 1) > 1:
        dataset.SamplesPerPixel = 1
        dataset.PhotometricInterpretation = "MONOCHROME2"
    source = Dataset()
    source.ReferencedSOPClassUID = dataset.SOPClassUID
    source.ReferencedSOPInstanceUID = dataset.SOPInstanceUID
    dataset.SourceImageSequence = [source]
    dataset.SeriesInstanceUID = series_uid
    dataset.SOPInstanceUID = generate_uid()
    dataset.SeriesNumber = int(dataset.get("SeriesNumber") or 0) + _SERIES_NUMBER_OFFSET
    description = as_text(dataset.get("SeriesDescription"))
    description = description[: _LONGEST_DESCRIPTION - len(_DESCRIPTION_ENDING)]
    dataset.SeriesDescription = (description + _DESCRIPTION_ENDING).strip()
    image_type = as_text(dataset.get("ImageType")).split("\\")
    dataset.ImageType = ["DERIVED", "SECONDARY", *image_type[2:]]
    dataset.DerivationDescription = f"Bias field removed by mbfc ({method}). For research only."
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.MediaStorageSOPClassUID = dataset.SOPClassUID
    dataset.file_meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian

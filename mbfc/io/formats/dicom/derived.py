"""Writing corrected voxels as a new classic series."""

from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.dataset import FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, generate_uid

from mbfc.errors import require
from mbfc.io.formats.dicom.detect import read_dataset
from mbfc.io.formats.dicom.frames import PHILIPS_SCALE, save_dataset
from mbfc.io.scan import Scan

# What describes the old stored values. The private ones are Philips' scaling.
_OUTDATED = (
    *(
        "SmallestImagePixelValue",
        "LargestImagePixelValue",
        "PixelPaddingValue",
        "IconImageSequence",
        "PlanarConfiguration",
    ),
    *("SmallestPixelValueInSeries", "LargestPixelValueInSeries", "RealWorldValueMappingSequence"),
    *("ModalityLUTSequence", "VOILUTSequence", "WindowCenterWidthExplanation", "PixelData"),
    *(PHILIPS_SCALE, (0x2005, 0x100D), (0x2005, 0x1409), (0x2005, 0x140A), (0x2005, 0x140F)),
)


def source_files(scan: Scan) -> list[list[Path]]:
    """Return the file behind each slice and volume."""
    files = getattr(scan.header, "files", None)
    require(
        files,
        "only a classic DICOM series, one slice a file, can be written as DICOM. Leave out "
        "--dicom.",
    )
    return files or []


def write_series(data: np.ndarray, like: Scan, folder: Path, method: str) -> None:
    """Write a derived series with new UIDs. One slope fits all values into 16 bits, unclipped."""
    turn = like.header.turn
    values = np.flip(Scan(data, None, "").series, turn.flips).transpose(*np.argsort(turn.order), 3)
    values = values[:, ::-1] if like.header.bottom_up else values
    signed = values.min() < 0
    peak = float(np.abs(values).max()) or 1
    slope = f"{peak * 1.00001 / (32767 if signed else 65535):.8g}"
    window = float(np.percentile(values[values > 0], 99.5) if values.max() > 0 else 1)
    series_uid, number = generate_uid(), 0
    folder.mkdir()
    for index, repeats in enumerate(source_files(like)):
        for volume, path in enumerate(repeats):
            dataset = read_dataset(path, pixels=False)
            _mark_derived(dataset, series_uid, method)
            stored = (values[:, :, index, volume].T / float(slope)).round()
            dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 16, 16, 15
            dataset.PixelRepresentation = int(signed)
            if dataset.get("SamplesPerPixel", 1) > 1:
                dataset.SamplesPerPixel, dataset.PhotometricInterpretation = 1, "MONOCHROME2"
            dataset.RescaleSlope, dataset.RescaleIntercept, dataset.RescaleType = slope, "0", "US"
            dataset.WindowCenter, dataset.WindowWidth = f"{window / 2:.6g}", f"{max(window, 1):.6g}"
            dataset.add_new("PixelData", "OW", stored.astype("<i2" if signed else "<u2").tobytes())
            number += 1
            save_dataset(dataset, folder / f"{number:05}.dcm")


def _mark_derived(dataset: Any, series_uid: str, method: str) -> None:
    for tag in _OUTDATED:
        if tag in dataset:
            del dataset[tag]
    source = Dataset()
    source.ReferencedSOPClassUID = dataset.SOPClassUID
    source.ReferencedSOPInstanceUID = dataset.SOPInstanceUID
    dataset.SourceImageSequence = [source]
    dataset.SeriesInstanceUID, dataset.SOPInstanceUID = series_uid, generate_uid()
    dataset.SeriesNumber = int(dataset.get("SeriesNumber") or 0) + 10000
    dataset.SeriesDescription = f"{str(dataset.get('SeriesDescription') or '')[:59]} mbfc".strip()
    dataset.ImageType = ["DERIVED", "SECONDARY", *list(dataset.get("ImageType") or [])[2:]]
    dataset.DerivationDescription = f"Bias field removed by mbfc ({method}). For research only."
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.MediaStorageSOPClassUID = dataset.SOPClassUID
    dataset.file_meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian

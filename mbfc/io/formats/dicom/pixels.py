"""Decoding the pixels of a DICOM file, as they are stored."""

import tempfile
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

from mbfc.errors import MbfcError, require
from mbfc.io.formats.dicom.datasets import most_plain_bytes, read_dataset, save_dataset
from mbfc.io.scan import COLOUR, check_size

# What a decoder needs to know.
_PIXEL_ATTRIBUTES = (
    "SOPInstanceUID",
    "SamplesPerPixel",
    "PhotometricInterpretation",
    "PlanarConfiguration",
    "Rows",
    "Columns",
    "NumberOfFrames",
    "BitsAllocated",
    "BitsStored",
    "HighBit",
    "PixelRepresentation",
    "PixelData",
)
_MULTI_FRAME_SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7.3"
_NEUTRAL_CHROMA = 128
_PALETTE = "PALETTE COLOR"


def stored_grey(dataset: Any, path: Path) -> np.ndarray:
    """Return a file's unscaled values, indexed (frame, row, column). Colour is an error."""
    grey = _grey_or_none(dataset, path)
    if grey is None:
        raise MbfcError(COLOUR)
    return grey


def can_hold_colour(header: Any) -> bool:
    """Say whether a file has several channels, or a palette."""
    has_channels = header.get("SamplesPerPixel", 1) != 1
    return has_channels or header.get("PhotometricInterpretation") == _PALETTE


def is_in_colour(header: Any, path: Path) -> bool:
    """Say whether a file shows colours. Some exports store grey in three equal channels."""
    if not can_hold_colour(header):
        return False
    try:
        return _grey_or_none(read_dataset(path, pixels=True), path) is None
    except MbfcError:  # Reading the series will name the damage.
        return False


def _grey_or_none(dataset: Any, path: Path) -> np.ndarray | None:
    stored = _stored_values(dataset, path)
    interpretation = str(dataset.get("PhotometricInterpretation"))
    if interpretation == _PALETTE and not _has_grey_palette(dataset):
        return None
    if stored.shape[-1] == 1:
        return stored[..., 0]
    is_neutral = interpretation.startswith("YBR") and (stored[..., 1:] == _NEUTRAL_CHROMA).all()
    # A compressed file's decoder may have turned YBR into RGB.
    has_equal_channels = (stored[..., :3] == stored[..., :1]).all()
    return stored[..., 0] if is_neutral or has_equal_channels else None


def _has_grey_palette(dataset: Any) -> bool:
    red, green, blue = (
        dataset.get(f"{colour}PaletteColorLookupTableData") for colour in ("Red", "Green", "Blue")
    )
    return red is not None and red == green == blue


def _stored_values(dataset: Any, path: Path) -> np.ndarray:
    """Return the values, indexed (frame, row, column, channel)."""
    frame_count = int(dataset.get("NumberOfFrames") or 1)
    channels = dataset.get("SamplesPerPixel", 1)
    shape = (frame_count, dataset.Rows, dataset.Columns, channels)
    check_size((dataset.Columns, dataset.Rows, 1, frame_count), itemsize=2 * channels)
    if not dataset.file_meta.get("TransferSyntaxUID"):
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    damaged = f"the pixels of {path} are damaged or incomplete. Export it again."
    try:
        if not dataset.file_meta.TransferSyntaxUID.is_compressed:
            return dataset.pixel_array.reshape(shape)
        claimed_bytes = prod(shape) * dataset.BitsAllocated // 8
        require(
            claimed_bytes <= most_plain_bytes(path),
            f"{path} claims {claimed_bytes:,} bytes of pixels, far more than a compressed scan of "
            "its size holds. Export it again, without compression if it is not damaged.",
        )
        return _decompress(dataset).reshape(shape)
    except MbfcError:
        raise
    except Exception as error:  # Each decoder has errors of its own.
        raise MbfcError(damaged) from error


def _decompress(dataset: Any) -> np.ndarray:
    """SimpleITK decodes every syntax with no further package.

    It is given a file with only the pixels, so that it cannot scale them.
    """
    import SimpleITK as sitk

    file_meta = pydicom.dataset.FileMetaDataset(dataset.file_meta)
    file_meta.MediaStorageSOPClassUID = _MULTI_FRAME_SECONDARY_CAPTURE
    bare = pydicom.FileDataset("", {}, bytes(128), file_meta)
    bare.SOPClassUID = _MULTI_FRAME_SECONDARY_CAPTURE
    for keyword in _PIXEL_ATTRIBUTES:
        if keyword in dataset:
            bare[keyword] = dataset[keyword]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "pixels.dcm")
        save_dataset(bare, path)
        return sitk.GetArrayFromImage(sitk.ReadImage(str(path)))

"""Telling DICOM files from others, and reading their data sets."""

import warnings
from pathlib import Path
from typing import Any

from mbfc.errors import MbfcError, require
from mbfc.io.formats.names import DICOM, suffix_of

_FIRST_GROUPS = (b"\x02\0", b"\x08\0")


def is_dicom(path: Path) -> bool:
    """Judge by the content. DICOM's own endings count even when that is damaged."""
    if suffix_of(path) in DICOM:
        return True
    try:
        if not path.is_file():
            return False
        with path.open("rb") as stream:
            start = stream.read(132)
        if start[128:] == b"DICM":
            return True
        # Old files have no preamble. Raw voxels can start as they do, but name no series.
        return start[:2] in _FIRST_GROUPS and start[2] < 0x20 and not start[3] and _parses(path)
    except (OSError, IndexError):
        return False


def _parses(path: Path) -> bool:
    with path.open("rb") as stream:
        start = stream.read(4096)
    try:
        return b"1.2.840.10008." in start and bool(read_dataset(path, pixels=False))
    except MbfcError:
        return False


def read_dataset(path: Path, *, pixels: bool) -> Any:
    """Read one file, or name it in an error."""
    import pydicom

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Scanners break small rules all the time.
            dataset = pydicom.dcmread(path, stop_before_pixels=not pixels, force=True)
            is_index = "DirectoryRecordSequence" in dataset
            is_other = "SOPInstanceUID" in dataset and not _has_image_class(dataset)
            require(is_index or is_other or dataset.get("SeriesInstanceUID"), "it has no series")
            return dataset
    except Exception as error:  # A damaged file fails in many ways.
        raise MbfcError(
            f"{path}: this DICOM file is damaged ({error}). Export it again."
        ) from error


def _has_image_class(dataset: Any) -> bool:
    return "Image Storage" in getattr(dataset.get("SOPClassUID"), "name", "")


def holds_image(header: Any, path: Path) -> bool:
    """Say whether a file is an image, whole or not. Reports, spectra and raw data are none."""
    if _has_image_class(header):
        require("Rows" in header, f"{path}: this DICOM file is cut short. Export it again.")
        return True
    return "Rows" in header and any(
        key in read_dataset(path, pixels=True) for key in ("PixelData", "FloatPixelData")
    )

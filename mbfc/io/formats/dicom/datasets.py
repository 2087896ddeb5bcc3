"""Reading and writing the data set of one DICOM file."""

import io
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import pydicom
from pydicom import filereader

from mbfc.errors import MbfcError, naming, require
from mbfc.io.compression import unpacked
from mbfc.io.formats.dicom.detect import access_error
from mbfc.io.limits import MAX_DICOM_EXPANSION, MAX_SMALL_DICOM_BYTES
from mbfc.io.text import check_link

_FILE_META_GROUP = 2
_PIXEL_GROUP = 0x7FE0


def read_dataset(path: Path, *, pixels: bool) -> Any:
    """Return a file's data set, with or without its pixels, or name the file in an error."""
    check_link(path)
    try:
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")  # Scanners break small rules all the time.
            dataset = _parse(file, path, pixels=pixels)
            is_index = "DirectoryRecordSequence" in dataset
            is_other_object = "SOPInstanceUID" in dataset and not _has_image_class(dataset)
            has_series = bool(dataset.get("SeriesInstanceUID"))
    except MbfcError:
        raise
    except Exception as error:  # A damaged file fails in many ways.
        raise MbfcError(access_error(path) or damage_message(path, error)) from error
    require(is_index or is_other_object or has_series, damage_message(path, "it has no series"))
    return dataset


def save_dataset(dataset: Any, path: Path) -> None:
    """Write explicit little-endian DICOM, with pydicom 2 or 3."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dataset.is_little_endian = True
        dataset.is_implicit_VR = False
        pydicom.dcmwrite(path, dataset, write_like_original=False)


def holds_image(header: Any, path: Path) -> bool:
    """Say whether a file is an image, whole or not. Reports, spectra and raw data are none."""
    if _has_image_class(header):
        require("Rows" in header, f"{path}: this DICOM file is cut short. Export it again.")
        return True
    if "Rows" not in header:
        return False
    dataset = read_dataset(path, pixels=True)
    return "PixelData" in dataset or "FloatPixelData" in dataset


def most_plain_bytes(path: Path) -> int:
    """Return the most bytes to which the compressed content of this file may unpack."""
    return max(MAX_SMALL_DICOM_BYTES, MAX_DICOM_EXPANSION * path.stat().st_size)


def damage_message(path: Path, cause: object) -> str:
    """Return the error for a file that cannot be parsed."""
    return f"{path}: this DICOM file is damaged ({cause}). Export it again."


def _has_image_class(dataset: Any) -> bool:
    return "Image Storage" in getattr(dataset.get("SOPClassUID"), "name", "")


def _parse(file: BinaryIO, path: Path, *, pixels: bool) -> Any:
    """Parse with pydicom, but unpack a deflated file here, since pydicom would set no limit."""
    preamble = filereader.read_preamble(file, force=True)
    file_meta = filereader.read_dataset(
        file,
        is_implicit_VR=False,
        is_little_endian=True,
        stop_when=lambda tag, *_: tag.group != _FILE_META_GROUP,
    )
    if file_meta.get("TransferSyntaxUID") != pydicom.uid.DeflatedExplicitVRLittleEndian:
        file.seek(0)
        return pydicom.dcmread(file, stop_before_pixels=not pixels, force=True)

    limit = most_plain_bytes(path)
    with naming(path), unpacked(file, offset=file.tell(), codec="deflate", limit=limit) as stream:
        stream.read_to_end()  # This refuses too long a stream before any of it is kept.
        stream.seek(0)
        content = io.BytesIO(stream.read())

    def is_at_end(tag: Any, *_: Any) -> bool:
        # Zeros would parse as millions of empty attributes.
        return tag == 0 or (not pixels and tag.group == _PIXEL_GROUP)

    attributes = filereader.read_dataset(
        content, is_implicit_VR=False, is_little_endian=True, stop_when=is_at_end
    )
    file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    file_meta = pydicom.dataset.FileMetaDataset(file_meta)
    return pydicom.FileDataset("", attributes, preamble, file_meta, is_implicit_VR=False)

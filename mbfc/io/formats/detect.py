"""Which format a file holds, by its first bytes. DICOM has its own test, in ``dicom.detect``.

Files are often misnamed: a script saves plain NIfTI as ``.nii.gz``, or a PNG as ``.jpg``. The name
counts only where the content is of no known format, so that the reader of the named format can say
what is wrong with it.
"""

import re
import struct
from enum import Enum
from pathlib import Path

from mbfc.errors import MbfcError
from mbfc.io.compression import first_bytes
from mbfc.io.formats import names


class Format(Enum):
    """The formats that have a reader of their own."""

    NIFTI = "NIfTI"
    PAIR = "Analyze or NIfTI, with header and voxels in two files"
    MGH = "MGH or MGZ"
    MINC = "MINC 1 or 2"
    PARREC = "PAR/REC"
    NRRD = "NRRD"
    METAIMAGE = "MetaImage"
    TIFF = "TIFF"
    PICTURE = "PNG, JPEG or BMP"


HDF5_SIGNATURE = b"\x89HDF"
PNG_SIGNATURE = b"\x89PNG"

_BYTES_TO_LOOK_AT = 4096
_SIGNATURES = {
    Format.NRRD: (b"NRRD",),
    Format.MINC: (b"CDF\x01", HDF5_SIGNATURE),  # MINC 1 is netCDF, and MINC 2 is HDF5.
    Format.TIFF: (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),  # The last two are BigTIFF's.
    Format.PICTURE: (PNG_SIGNATURE, b"\xff\xd8\xff", b"BM"),
}
_SUFFIXES = {
    Format.NIFTI: names.NIFTI,
    Format.PAIR: names.PAIRS,
    Format.MGH: names.MGH,
    Format.MINC: names.MINC,
    Format.PARREC: names.PARREC,
    Format.NRRD: names.NRRD,
    Format.METAIMAGE: names.METAIMAGE,
    Format.TIFF: names.TIFF,
    Format.PICTURE: names.PICTURES,
}
_METAIMAGE_FIELD = re.compile(rb"^[ \t]*NDims[ \t]*[=:]", re.MULTILINE)
# The comment in which every version of PAR states its number.
_PAR_VERSION_LINE = re.compile(rb"^\s*#.*image export tool", re.MULTILINE)
# Unsigned byte, int, float, short, and unsigned short.
_MGH_VOXEL_TYPES = (0, 1, 3, 4, 10)


def format_of(path: Path) -> Format | None:
    """Return a file's format, or ``None`` if neither its content nor its name tells one.

    A file that is missing or damaged raises no error here, but in its reader.
    """
    suffix = names.suffix_of(path)
    named_format = next((kind for kind in Format if suffix in _SUFFIXES[kind]), None)
    # One file of such a pair is bare voxels, which may start with any bytes.
    is_half_of_pair = named_format in (Format.PAIR, Format.PARREC)
    if is_half_of_pair and all(map(names.is_present, names.header_and_data_file(path))):
        return named_format
    try:
        start = first_bytes(path, _BYTES_TO_LOOK_AT) if path.is_file() else b""
    except (MbfcError, OSError):
        return named_format
    return _format_starting_with(start) or named_format


def _format_starting_with(start: bytes) -> Format | None:
    if start[128:132] == b"DICM":  # DICOM may start with any 128 bytes, such as a TIFF header.
        return None
    if nifti_header_bytes(start):
        return Format.NIFTI
    for kind, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return kind
    if _starts_like_mgh(start):
        return Format.MGH
    text = start.partition(b"\0")[0]
    if _METAIMAGE_FIELD.search(text):
        return Format.METAIMAGE
    return None


def nifti_header_bytes(start: bytes) -> int:
    """Return the least offset of the voxels if these bytes start a one-file NIfTI, or else 0.

    That offset is the header and the four bytes that announce extensions.
    """
    if start[344:348] == b"n+1\0":
        return 348 + 4
    if start[4:8] == b"n+2\0":
        return 540 + 4
    return 0


def _starts_like_mgh(start: bytes) -> bool:
    """MGH has no signature. It starts with its version, four lengths and the voxels' type."""
    if len(start) < 24:
        return False
    version, *lengths, voxel_type = struct.unpack_from(">6i", start)
    return version & 0xFF == 1 and min(lengths) > 0 and voxel_type in _MGH_VOXEL_TYPES


def is_parrec(path: Path) -> bool:
    """Say whether a ``.par`` or ``.rec`` file belongs to Philips' format.

    Bruker's parameters and FSL's motion estimates also end in ``.par``. A header that is there but
    cannot be read counts, so that its reader names the cause.
    """
    if names.suffix_of(path) not in names.PARREC:
        return False
    header_file, _ = names.header_and_data_file(path)
    try:
        return bool(_PAR_VERSION_LINE.search(first_bytes(header_file, _BYTES_TO_LOOK_AT)))
    except (MbfcError, OSError):
        return names.is_present(header_file)

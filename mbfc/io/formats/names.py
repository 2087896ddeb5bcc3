"""File names: the endings of each format, and which files belong together.

A name chooses the format of an output, and marks a file in a folder as a scan. What an input really
holds is decided by its content: see :mod:`mbfc.io.formats.detect`.
"""

import os
import re
from pathlib import Path

NIFTI = (".nii.gz", ".nii")
PAIRS = (".hdr", ".img", ".hdr.gz", ".img.gz")  # Analyze, or NIfTI in two files.
MGH = (".mgz", ".mgh")
MINC = (".mnc", ".mnc.gz")
PARREC = (".par", ".rec")
NIBABEL = (*NIFTI, *PAIRS, *MGH, *MINC, *PARREC)

NRRD = (".nrrd", ".nhdr")
METAIMAGE = (".mha", ".mhd")
TIFF = (".tif", ".tiff")
PICTURES = (".png", *TIFF, ".jpg", ".jpeg", ".bmp")
ITK = (*NRRD, *METAIMAGE, *PICTURES)

DICOM = (".dcm", ".ima")

READ_ONLY = (*PARREC, ".mnc.gz", ".jpg", ".jpeg", ".bmp", *DICOM)
WRITABLE = tuple(suffix for suffix in (*NIBABEL, *ITK) if suffix not in READ_ONLY)
# The headers that mbfc writes apart from their voxels.
DETACHED_HEADERS = (".hdr", ".hdr.gz", ".mhd", ".nhdr")
# The halves of pairs that hold bare voxels.
DATA_FILES = (".img", ".img.gz", ".rec")

_KNOWN_SUFFIXES = (*NIBABEL, *ITK, *DICOM)
_PARTNER_SUFFIXES = {
    ".hdr": ".img",
    ".img": ".hdr",
    ".hdr.gz": ".img.gz",
    ".img.gz": ".hdr.gz",
    ".mhd": ".raw",
    ".nhdr": ".raw",
    ".par": ".rec",
    ".rec": ".par",
}
# These headers spell out their data file's name. Readers would take the matched character for the
# start of a numbering pattern or of a list, for a drive's colon, or for a separator.
_MISREAD_CHARACTERS = {
    ".mhd": re.compile(r"%|^L(?=IST)|^[\s=:~]|[\r\n]"),
    ".nhdr": re.compile(r"%(?=\d*d)|^L(?=IST)|^S(?=KIPLIST)|^\s|(?<=^.):|[\r\n]"),
}


def suffix_of(path: Path) -> str:
    """Return the format's suffix in lower case, or ``""`` for a name that mbfc does not know."""
    name = path.name.lower()
    for suffix in _KNOWN_SUFFIXES:
        if name.endswith(suffix):
            return suffix
    return ""


def stem_of(path: Path) -> str:
    """Return the name without the format's suffix."""
    return path.name[: len(path.name) - len(suffix_of(path))]


def with_tag(path: Path, tag: str) -> Path:
    """Turn ``scan.nii.gz`` into ``scan_TAG.nii.gz``."""
    stem = stem_of(path)
    ending = path.name[len(stem) :]
    return path.with_name(f"{stem}_{tag}{ending}")


def is_present(path: Path) -> bool:
    """Say whether a name is taken, if only by a link to nothing."""
    return os.path.lexists(path)


def files_beside(path: Path, *endings: str) -> list[Path]:
    """Return the files that have a scan's name with one of these endings, in either case."""
    stem = stem_of(path)
    candidates = []
    for ending in endings:
        candidates.append(path.with_name(stem + ending.lower()))
        candidates.append(path.with_name(stem + ending.upper()))
    return [candidate for candidate in candidates if is_present(candidate)]


def files_of(path: Path) -> list[Path]:
    """Return ``path``, and its partner if the format keeps header and voxels apart.

    These are the files that mbfc writes. A header that someone else wrote may name any file: see
    :mod:`mbfc.io.discovery.files_read`.
    """
    suffix = suffix_of(path)
    if suffix not in _PARTNER_SUFFIXES:
        return [path]
    stem = stem_of(path)
    if suffix in _MISREAD_CHARACTERS:
        stem = _MISREAD_CHARACTERS[suffix].sub(_spelt_out, stem)
    partner_suffix = _PARTNER_SUFFIXES[suffix]
    if path.suffix.isupper():
        partner_suffix = partner_suffix.upper()
    return [path, path.with_name(stem + partner_suffix)]


def _spelt_out(character: re.Match[str]) -> str:
    """Turn ``%`` into ``_25_``."""
    return f"_{ord(character[0]):02x}_"


def header_and_data_file(path: Path) -> tuple[Path, Path]:
    """Return the header and the data file of an Analyze, NIfTI or PAR/REC pair, given either."""
    given, partner = files_of(path)
    suffix = suffix_of(path)
    if suffix in (".hdr", ".img.gz") and not is_present(partner):
        # People compress the voxels and leave the header plain.
        mixed = Path(f"{partner}.gz") if suffix == ".hdr" else partner.with_suffix("")
        if is_present(mixed):
            partner = mixed
    return (partner, given) if suffix in DATA_FILES else (given, partner)


def spm_matrix_of(path: Path) -> list[Path]:
    """Return the file in which SPM may keep an Analyze image's affine. Other formats have none."""
    suffix = suffix_of(path)
    if suffix not in PAIRS:
        return []
    ending = ".mat.gz" if suffix.endswith(".gz") else ".mat"
    return [path.with_name(stem_of(path) + ending)]


def output_name(path: Path, *, exact: bool = False, dicom: bool = False) -> str:
    """Return the name under which a folder receives this scan's result.

    It is the scan's own name, unless its format cannot be written or cannot hold the result.

    Args:
        path: The scan.
        exact: The result has fractions that must not be rounded, as a field has.
        dicom: The scan is DICOM, whatever its name ends in.
    """
    suffix = ".dcm" if dicom else suffix_of(path)
    if suffix in (".jpg", ".jpeg", ".bmp") or (suffix == ".png" and exact):
        return stem_of(path) + ".tif"
    if suffix in WRITABLE:
        return path.name
    return stem_of(path) + ".nii.gz"

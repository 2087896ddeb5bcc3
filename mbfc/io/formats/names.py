"""File names: which format a name stands for, and which files belong together."""

import os
import re
from pathlib import Path

NIFTI = (".nii.gz", ".nii")
PAIRS = (".hdr", ".img", ".hdr.gz", ".img.gz")
MGH = (".mgz", ".mgh")
PARREC = (".par", ".rec")
NIBABEL = (*NIFTI, *PAIRS, *MGH, ".mnc", ".mnc.gz", *PARREC)
NRRD = (".nrrd", ".nhdr")
METAIMAGE = (".mha", ".mhd")
TIFF = (".tif", ".tiff")
PICTURES = (".png", *TIFF, ".jpg", ".jpeg", ".bmp")
ITK = (*NRRD, *METAIMAGE, *PICTURES)
DICOM = (".dcm", ".ima")
READ_ONLY = (*PARREC, ".mnc.gz", ".jpg", ".jpeg", ".bmp", *DICOM)
WRITABLE = tuple(s for s in (*NIBABEL, *ITK) if s not in READ_ONLY)

_COMPANIONS = {
    ".hdr": ".img",
    ".img": ".hdr",
    ".hdr.gz": ".img.gz",
    ".img.gz": ".hdr.gz",
    ".mhd": ".raw",
    ".nhdr": ".raw",
    ".par": ".rec",
    ".rec": ".par",
}
# What readers would take for a pattern, a list, a drive or a separator in a data file's name.
_MISREAD = {
    ".mhd": re.compile(r"%|^L(?=IST)|^[\s=:~]|[\r\n]"),
    ".nhdr": re.compile(r"%(?=\d*d)|^L(?=IST)|^S(?=KIPLIST)|^\s|(?<=^.):|[\r\n]"),
}


def suffix_of(path: Path) -> str:
    """Return the format's suffix in lower case, or ``""`` for a name that mbfc does not know."""
    name = path.name.lower()
    return next((s for s in (*NIBABEL, *ITK, *DICOM) if name.endswith(s)), "")


def stem_of(path: Path) -> str:
    """Return the name without the format's suffix."""
    return path.name[: len(path.name) - len(suffix_of(path))]


def with_tag(path: Path, tag: str) -> Path:
    """Turn ``scan.nii.gz`` into ``scan_tag.nii.gz``."""
    stem = stem_of(path)
    return path.with_name(f"{stem}_{tag}{path.name[len(stem) :]}")


def is_present(path: Path) -> bool:
    """Say whether a name is taken, if only by a link to nothing."""
    return os.path.lexists(path)


def files_beside(path: Path, *endings: str) -> list[Path]:
    """Return the files that have a scan's name with one of these endings, in either case."""
    names = (stem_of(path) + case(ending) for ending in endings for case in (str.lower, str.upper))
    return list(filter(is_present, map(path.with_name, names)))


def files_of(path: Path) -> list[Path]:
    """Return ``path`` and the second file that is written if header and voxels are kept apart.

    A header that someone else wrote may name any file: see :mod:`mbfc.io.discovery.files_read`.
    """
    suffix, stem = suffix_of(path), stem_of(path)
    other = _COMPANIONS.get(suffix)
    if other is None:
        return [path]
    if suffix in _MISREAD:
        stem = _MISREAD[suffix].sub(lambda match: f"_{ord(match[0]):02x}_", stem)
    return [path, path.with_name(stem + (other.upper() if path.suffix.isupper() else other))]


def spm_matrix_of(path: Path) -> list[Path]:
    """Return the file in which SPM may keep the affine of an Analyze image."""
    suffix = suffix_of(path)
    ending = ".mat.gz" if suffix.endswith(".gz") else ".mat"
    return [path.with_name(stem_of(path) + ending)] if suffix in PAIRS else []


def output_name(path: Path, *, exact: bool = False, dicom: bool = False) -> str:
    """Return the name under which a folder receives this scan's result.

    It is the scan's own name, unless the format cannot be written, or cannot hold the fractions
    that an ``exact`` output such as a field needs. ``dicom`` overrules the name's ending.
    """
    suffix = ".dcm" if dicom else suffix_of(path)
    if suffix in (".png", ".jpg", ".jpeg", ".bmp") and (exact or suffix in READ_ONLY):
        return stem_of(path) + ".tif"
    return path.name if suffix in WRITABLE else stem_of(path) + ".nii.gz"

"""File names: which format a name stands for, and which files belong together."""

from pathlib import Path

NIFTI = (".nii.gz", ".nii")
PAIRS = (".hdr", ".img", ".hdr.gz", ".img.gz")
MGH = (".mgz", ".mgh")
NIBABEL = (*NIFTI, *PAIRS, *MGH, ".mnc", ".mnc.gz", ".par", ".rec")
PICTURES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp")
ITK = (".nrrd", ".nhdr", ".mha", ".mhd", *PICTURES)
DICOM = (".dcm", ".ima")
READ_ONLY = (".par", ".rec", ".mnc.gz", ".jpg", ".jpeg", ".bmp", *DICOM)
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


def files_of(path: Path) -> list[Path]:
    """Return ``path`` and the second file of a format that keeps header and voxels apart."""
    other = _COMPANIONS.get(suffix_of(path))
    if other is None:
        return [path]
    return [
        path,
        path.with_name(stem_of(path) + (other.upper() if path.suffix.isupper() else other)),
    ]


def output_name(path: Path, *, exact: bool = False) -> str:
    """Return the name under which a folder receives this scan's result.

    It is the scan's own name, unless the format cannot be written, or cannot hold the fractions
    that an ``exact`` output such as a field needs.
    """
    suffix = suffix_of(path)
    if suffix in (".png", ".jpg", ".jpeg", ".bmp") and (exact or suffix in READ_ONLY):
        return stem_of(path) + ".tif"
    return path.name if suffix in WRITABLE else stem_of(path) + ".nii.gz"

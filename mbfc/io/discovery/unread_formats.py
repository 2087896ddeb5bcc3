"""Files that hold scans in a form that mbfc does not read, and the way to convert each."""

import re
from pathlib import Path

from mbfc.io.formats.detect import Format, format_of
from mbfc.io.formats.names import is_present

UNKNOWN_FORMAT = "this is no format that mbfc reads. If it holds a scan, convert it to NIfTI."
_ARCHIVE = "it is an archive or a compressed file, which may hold scans. Unpack it."
_NO_ENDING = "it holds {}, but its name does not say so. Give it that format's ending."


def _convert(image_format: str, program: str) -> str:
    return f"mbfc does not read {image_format}. Convert it to NIfTI with {program}."


_MRTRIX = _convert("MRtrix3's format", "mrconvert")
_AFNI_VOXELS = (".brik", ".brik.gz", ".brik.bz2")
# The first row with an ending that fits gives the reason.
_REASONS_BY_ENDING = (
    ((".mif", ".mif.gz", ".mih"), _MRTRIX),
    ((".head", *_AFNI_VOXELS), _convert("AFNI's format", "3dAFNItoNIFTI")),
    ((".zarr",), _convert("Zarr", "a program such as nifti-zarr")),
    (("2dseq",), _convert("Bruker's format", "a program such as BrkRaw")),
    ((".fdf",), _convert("Varian's format", "a program such as Fiji")),
    ((".vmr", ".v16", ".fmr"), _convert("BrainVoyager's formats", "BrainVoyager")),
    ((".gipl", ".gipl.gz", ".vtk", ".vti"), _convert("this format", "SimpleITK or 3D Slicer")),
    ((".jnii", ".bnii"), _convert("JNIfTI", "JNIfTI's toolbox")),
    ((".npy", ".npz", ".h5", ".hdf5", ".cfl"), _convert("bare arrays", "nibabel")),
    ((".zip", ".tar", ".tgz", ".gz", ".bz2", ".xz", ".zst", ".7z", ".rar"), _ARCHIVE),
)
# For names that tell nothing.
_REASONS_BY_SIGNATURE = {b"mrtrix image": _MRTRIX, b"PK\3\4": _ARCHIVE, b"\x1f\x8b\x08": _ARCHIVE}
_BYTES_TO_LOOK_AT = 4096
# Control characters, but for white space, a terminal's escape and the mark with which DOS ends.
_NOT_TEXT = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# Text, tables, documents and scripts, which may be compressed too.
_ENDINGS_OF_NO_SCAN = (
    ".json .bval .bvec .bvals .bvecs .tsv .csv .txt .md .log .xml .yaml .yml .html .pdf .docx "
    ".xlsx .pptx .odt .ods .py .sh .m .pt thumbs.db"
)


def may_hold_scan(path: Path) -> bool:
    """Say whether a name leaves it open that the file holds a scan. DICOM's names may be any."""
    name = path.name.lower().removesuffix(".gz")
    return not name.endswith(tuple(_ENDINGS_OF_NO_SCAN.split()))


def reason_not_read(path: Path) -> str:
    """Say why a file that may hold a scan is not read, or return ``""`` for text and documents.

    Args:
        path: A Zarr store, or a file that is not DICOM and whose name marks no image.
    """
    name = path.name.lower()
    if not may_hold_scan(path) or _has_afni_header(path):
        return ""
    for endings, reason in _REASONS_BY_ENDING:
        if name.endswith(endings):
            return reason
    file_format = readable_format(path)
    if file_format:
        return _NO_ENDING.format(file_format.value)
    start = _first_bytes(path)
    for signature, reason in _REASONS_BY_SIGNATURE.items():
        if start.startswith(signature):
            return reason
    return UNKNOWN_FORMAT if _NOT_TEXT.search(start) else ""


def readable_format(path: Path) -> Format | None:
    """Return the format of a file whose name tells none, if its content leaves no doubt of it."""
    file_format = format_of(path)
    # Many formats start as MINC does, with the signature of HDF5 or netCDF. BMP's is two letters.
    return None if file_format in (Format.MINC, Format.PICTURE) else file_format


def _has_afni_header(path: Path) -> bool:
    """Of AFNI's two files, the header stands for both."""
    stem, ending, _ = path.name.rpartition(".BRIK")
    return bool(ending) and is_present(path.with_name(f"{stem}.HEAD"))


def _first_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():  # Opening a pipe would wait for ever.
            return b""
        with path.open("rb") as stream:
            return stream.read(_BYTES_TO_LOOK_AT)
    except OSError:
        return b""

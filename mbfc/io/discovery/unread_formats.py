"""Files that hold scans in a form that mbfc does not read, and the way to convert each."""

from pathlib import Path

from mbfc.io.formats.names import is_present, suffix_of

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
    ((".npy", ".npz", ".h5", ".hdf5", ".cfl"), _convert("bare arrays", "nibabel")),
    ((".zip", ".tar", ".tgz", ".gz", ".bz2", ".xz", ".zst", ".7z", ".rar"), _ARCHIVE),
)
# For names that tell nothing: where in a file its format's signature lies, and what that is.
_REASONS_BY_SIGNATURE = (
    (344, b"n+1\0", _NO_ENDING.format("NIfTI")),
    (4, b"n+2\0", _NO_ENDING.format("NIfTI")),
    (0, b"NRRD000", _NO_ENDING.format("NRRD")),
    (0, b"mrtrix image", _MRTRIX),
    (0, b"PK\3\4", _ARCHIVE),
    (0, b"\x1f\x8b\x08", _ARCHIVE),
)
_SIGNATURE_BYTES = 348
# Text, tables, documents and scripts, which may be compressed too.
_ENDINGS_OF_NO_SCAN = (
    ".json .bval .bvec .bvals .bvecs .tsv .csv .txt .md .log .xml .yaml .yml .html .pdf .docx "
    ".xlsx .pptx .odt .ods .mat .py .sh .m .pt"
)


def may_hold_scan(path: Path) -> bool:
    """Say whether a name leaves it open that the file holds a scan. DICOM's names may be any."""
    name = path.name.lower().removesuffix(".gz")
    return not name.endswith(tuple(_ENDINGS_OF_NO_SCAN.split()))


def reason_not_read(path: Path) -> str:
    """Say why a file that seems to hold a scan is not read, or return ``""`` for any other file.

    Args:
        path: A file that is not DICOM, or a Zarr store.
    """
    name = path.name.lower()
    if suffix_of(path) or not may_hold_scan(path) or _has_afni_header(path):
        return ""
    for endings, reason in _REASONS_BY_ENDING:
        if name.endswith(endings):
            return reason
    start = _first_bytes(path)
    for offset, signature, reason in _REASONS_BY_SIGNATURE:
        if start.startswith(signature, offset):
            return reason
    return ""


def _has_afni_header(path: Path) -> bool:
    """Of AFNI's two files, the header stands for both."""
    stem, ending, _ = path.name.rpartition(".BRIK")
    return bool(ending) and is_present(path.with_name(f"{stem}.HEAD"))


def _first_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():  # Opening a pipe would wait for ever.
            return b""
        with path.open("rb") as stream:
            return stream.read(_SIGNATURE_BYTES)
    except OSError:
        return b""

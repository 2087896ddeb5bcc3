"""Reading and writing a scan in any format.

Each format's module is imported only when a file needs it, since its library is slow to load.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from mbfc.errors import MbfcError, naming, require
from mbfc.io.discovery.entry import Entry, Series
from mbfc.io.discovery.files_read import files_read
from mbfc.io.discovery.kinds import strongest
from mbfc.io.discovery.single_input import only_entry
from mbfc.io.discovery.unread_formats import UNKNOWN_FORMAT, reason_not_read
from mbfc.io.formats import names
from mbfc.io.formats.detect import Format, format_of
from mbfc.io.formats.dicom.detect import is_dicom
from mbfc.io.geometry import voxel_sizes
from mbfc.io.scan import COMPLEX, Scan
from mbfc.io.text import check_link

_READ_BY_NIBABEL = (Format.NIFTI, Format.PAIR, Format.MGH, Format.MINC, Format.PARREC)
_SUFFIXES_FOR_COMPLEX = (*names.NIFTI, *names.PAIRS, *names.NRRD)


def read_scan(source: str | Path | Entry, *, allow_complex: bool = False) -> Scan:
    """Read a scan of any format, or raise an error that names the file and the cause.

    Args:
        source: A file, a folder that holds one DICOM series, or a scan that discovery found.
        allow_complex: Take complex voxels, which can be divided by a field but not fitted.
    """
    other_parts: list[Entry] = []
    if isinstance(source, Entry):
        entry = source
    else:
        with reading(Path(source)):
            entry, other_parts = only_entry(Path(source))
    with reading(entry.source):
        require(not entry.error, entry.error)
        scan = _read(entry.source)
        voxel_sizes(scan.grid)  # Refuses an axis without a spacing.
        require(allow_complex or not np.iscomplexobj(scan.data), COMPLEX)
    left_out = [f"it also holds {part.scan_type}, which was left out." for part in other_parts]
    return replace(
        scan,
        scan_type=strongest([entry.scan_type, scan.scan_type]),
        warnings=(*scan.warnings, *entry.warnings, *dict.fromkeys(left_out)),
    )


@contextmanager
def reading(source: Path | Series) -> Iterator[None]:
    """Turn whatever goes wrong in reading into an error that names the file and the cause."""
    with naming(source):
        try:
            _check_present(source.place if isinstance(source, Series) else source)
            yield
        except MbfcError:
            raise
        except MemoryError as error:
            raise MbfcError("the scan does not fit in memory. Split or crop it.") from error
        except PermissionError as error:
            raise MbfcError("permission to read it was denied. Check its owner.") from error
        except Exception as error:  # The parsers raise many classes, and each means the same.
            lines = str(error).strip().splitlines()
            cause = lines[-1] if lines else type(error).__name__
            raise MbfcError(
                f"the file is damaged or incomplete ({cause}). Copy or convert it again."
            ) from error


def _check_present(path: Path) -> None:
    """Refuse a path that leads to no content, or a header whose data files are not there."""
    check_link(path)
    require(path.exists(), "no such file. Check the path.")
    if path.is_dir():
        return
    require(path.stat().st_size > 0, "the file is empty. Copy it again.")
    for file in files_read(path)[1:]:
        check_link(file)
        if not file.is_file() and format_of(path) in (Format.NRRD, Format.METAIMAGE):
            raise MbfcError(f"its data file {file} is missing. Copy it.")


def _read(source: Path | Series) -> Scan:
    path = source.files[0] if isinstance(source, Series) else source
    if isinstance(source, Series) and is_dicom(path):
        from mbfc.io.formats.dicom.volume import read_series

        return read_series(source)
    scan = read_file(path)
    if isinstance(source, Series):  # One part of a PAR/REC file.
        from mbfc.io.formats.nibabel_reading import only_volumes

        scan = replace(only_volumes(scan, source.frames[0]), name=str(source))
    return scan


def read_file(path: Path) -> Scan:
    """Hand a file other than DICOM to its format's reader, whose errors are raised as they are."""
    file_format = format_of(path)
    if file_format is None:
        raise MbfcError(reason_not_read(path) or UNKNOWN_FORMAT)
    if file_format in _READ_BY_NIBABEL:
        from mbfc.io.formats import nibabel_reading

        return nibabel_reading.read(path, file_format)
    if file_format is Format.TIFF:
        from mbfc.io.formats import tiff

        described_stack = tiff.read(path)
        if described_stack is not None:
            return described_stack
    from mbfc.io.formats import itk_files

    return itk_files.read(path)


def check_format(path: Path, *, dtype: str | None = None, exact: bool = False) -> None:
    """Refuse an output whose format cannot be written, or cannot hold what is asked of it.

    Args:
        path: The output. Its name chooses the format.
        dtype: The type in which the voxels are to be stored.
        exact: They have fractions that must not be rounded, as a field has.
    """
    suffix = names.suffix_of(path)
    with naming(path):
        require(
            suffix in names.WRITABLE,
            f"mbfc cannot write this format. End the name in one of {' '.join(names.WRITABLE)}.",
        )
        require(not (exact and suffix == ".png"), "PNG cannot hold a field's fractions. Use .tif.")
        require(
            dtype in (None, "float32") or suffix in names.NIFTI,
            f"this format has no scale factor, so {dtype} would clip. Write NIfTI, or float32.",
        )


def check_fits(path: Path, shape: tuple[int, ...]) -> None:
    """Refuse to write a volume as a picture."""
    long_axes = [length for length in shape if length > 1]
    require(
        names.suffix_of(path) != ".png" or len(long_axes) == 2,
        f"{path}: a picture cannot hold a scan of shape {shape}. Write NIfTI.",
    )


def write_scan(
    data: np.ndarray, like: Scan, path: Path, *, dtype: str | None = None, derived: bool = False
) -> list[str]:
    """Write voxels with the grid and header of a scan, and return any warnings.

    Args:
        data: Values on the scan's grid, indexed as its own are.
        like: The scan.
        path: The file, whose name chooses the format. It is written in place, so take it from
            :class:`mbfc.io.staging.Staging`.
        dtype: An integer type to store, with a scale factor. Only NIfTI can.
        derived: The values are a field or a mask, not the corrected scan.
    """
    suffix = names.suffix_of(path)
    if np.iscomplexobj(data):
        require(
            suffix in _SUFFIXES_FOR_COMPLEX and not dtype,
            "complex voxels need NIfTI or NRRD, and no --dtype.",
        )
    if suffix in names.TIFF:
        from mbfc.io.formats import tiff

        if tiff.needs_description(data, like):
            tiff.write(data, like, path)
            return []
    if suffix in names.ITK:
        from mbfc.io.formats import itk_files

        warnings = itk_files.write(data, like, path)
        check_written(path)
        return warnings
    if suffix == ".mnc":
        from mbfc.io.formats import minc

        minc.write(data, like, path)
        return []
    from mbfc.io.formats import nibabel_writing

    nibabel_writing.write(data, like, path, dtype=dtype, derived=derived)
    return []


def check_written(path: Path) -> None:
    """Read back what ITK wrote, since its writers say nothing when the disk fills."""
    try:
        read_file(path)
    except Exception as error:
        raise OSError("the file cannot be read back") from error

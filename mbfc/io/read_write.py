"""Reading and writing a scan in any format."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from mbfc.errors import MbfcError, naming, require
from mbfc.io.discovery.entry import Entry, Series
from mbfc.io.discovery.files_read import files_read
from mbfc.io.discovery.kinds import strongest
from mbfc.io.discovery.single_input import UNKNOWN_FORMAT, only_entry
from mbfc.io.formats import names
from mbfc.io.formats.dicom.detect import is_dicom
from mbfc.io.geometry import voxel_sizes
from mbfc.io.scan import COMPLEX, Scan
from mbfc.io.text import check_link

_COMPLEX_FORMATS = (*names.NIFTI, *names.PAIRS, *names.NRRD)


def read_scan(source: str | Path | Entry, *, allow_complex: bool = False) -> Scan:
    """Read a scan of any kind, or raise an error that names the file and the cause."""
    if isinstance(source, Entry):
        entry, others = source, list[Entry]()
    else:
        with reading(Path(source)):
            entry, others = only_entry(Path(source))
    with reading(entry.source):
        require(not entry.error, entry.error)
        scan = _read(entry.source)
        voxel_sizes(scan.grid)
        require(allow_complex or not np.iscomplexobj(scan.data), COMPLEX)
    left_out = [f"it also holds {other.scan_type}, which was left out." for other in others]
    return replace(
        scan,
        scan_type=strongest([entry.scan_type, scan.scan_type]),
        warnings=(*scan.warnings, *entry.warnings, *dict.fromkeys(left_out)),
    )


@contextmanager
def reading(source: Path | Series) -> Iterator[None]:
    """Turn whatever goes wrong in reading into an error that names the file and the cause."""
    path = source.place if isinstance(source, Series) else source
    with naming(source):
        check_link(path)
        require(path.exists(), "no such file. Check the path.")
        require(path.is_dir() or path.stat().st_size, "the file is empty. Copy it again.")
        try:
            for file in [] if path.is_dir() else files_read(path)[1:]:
                check_link(file)
                named = names.suffix_of(path) in (*names.NRRD, *names.METAIMAGE)
                require(file.is_file() or not named, f"its data file {file} is missing. Copy it.")
            yield
        except MbfcError:
            raise
        except MemoryError as error:
            raise MbfcError("the scan does not fit in memory. Split or crop it.") from error
        except PermissionError as error:
            raise MbfcError("permission to read it was denied. Check its owner.") from error
        except Exception as error:  # The parsers raise many classes, and each means the same.
            cause = (str(error).strip().splitlines() or [type(error).__name__])[-1]
            raise MbfcError(
                f"the file is damaged or incomplete ({cause}). Copy or convert it again."
            ) from error


def _read(source: Path | Series) -> Scan:
    path = source.files[0] if isinstance(source, Series) else source
    suffix = names.suffix_of(path)
    if isinstance(source, Series) and is_dicom(path):
        from mbfc.io.formats.dicom.volume import read_series

        return read_series(source)
    require(suffix, UNKNOWN_FORMAT)
    if suffix in names.NIBABEL:
        from mbfc.io.formats import nibabel_formats

        volumes = source.frames[0] if isinstance(source, Series) else None
        return replace(nibabel_formats.read(path, volumes), name=str(source))
    if suffix in names.TIFF:
        from mbfc.io.formats import tiff

        if scan := tiff.read(path):
            return scan
    from mbfc.io.formats import itk_formats

    return itk_formats.read(path)


def check_format(path: Path, *, dtype: str | None = None, exact: bool = False) -> None:
    """Refuse an output whose format cannot be written, or cannot hold what is asked of it."""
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
    require(
        names.suffix_of(path) != ".png" or sum(n > 1 for n in shape) == 2,
        f"{path}: a picture cannot hold a scan of shape {shape}. Write NIfTI.",
    )


def write_scan(
    data: np.ndarray, like: Scan, path: Path, *, dtype: str | None = None, derived: bool = False
) -> list[str]:
    """Write voxels with the grid and header of ``like``, and return any warnings.

    This writes in place. Give it a path from :class:`mbfc.io.staging.Staging`.
    """
    suffix = names.suffix_of(path)
    require(
        not np.iscomplexobj(data) or (suffix in _COMPLEX_FORMATS and not dtype),
        "complex voxels need NIfTI or NRRD, and no --dtype.",
    )
    if suffix in names.TIFF and _needs_axes(data, like):
        from mbfc.io.formats import tiff

        tiff.write(data, like, path)
        return []
    if suffix in names.ITK:
        from mbfc.io.formats import itk_formats

        warnings = itk_formats.write(data, like, path)
        check_written(path)
        return warnings
    if suffix == ".mnc":
        from mbfc.io.formats import minc

        minc.write(data, like, path)
    else:
        from mbfc.io.formats import nibabel_formats

        nibabel_formats.write(data, like, path, dtype, derived)
    return []


def _needs_axes(data: np.ndarray, like: Scan) -> bool:
    """Say whether plain TIFF would lose something. It has pages, and a size only within them."""
    from mbfc.io.formats.tiff import TiffHeader

    stack = data.squeeze().ndim > 2 and (data.ndim > 3 or voxel_sizes(like.grid)[2] != 1)
    return stack or isinstance(like.header, TiffHeader)


def check_written(path: Path) -> None:
    """Read back what ITK wrote, since its writers say nothing when the disk fills."""
    try:
        _read(path)
    except Exception as error:
        raise OSError("the file cannot be read back") from error

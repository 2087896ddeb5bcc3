"""Reading and writing a scan in any format."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from mbfc.errors import MbfcError, naming, require
from mbfc.io import formats
from mbfc.io.dicom.series import Series, only_series
from mbfc.io.geometry import voxel_sizes
from mbfc.io.scan import Scan


def read_scan(source: str | Path | Series) -> Scan:
    """Read a scan, or raise an error that names the file and the cause."""
    source = source if isinstance(source, Series) else Path(source)
    with reading(source):
        scan = _read(source)
        voxel_sizes(scan.grid)
        return scan


@contextmanager
def reading(source: Path | Series) -> Iterator[None]:
    """Turn whatever goes wrong in reading into an error that names the file and the cause."""
    path = source.place if isinstance(source, Series) else source
    with naming(source):
        require(path.exists(), "no such file. Check the path.")
        require(path.is_dir() or path.stat().st_size, "the file is empty. Copy it again.")
        try:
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


def _read(path: Path | Series) -> Scan:
    if isinstance(path, Series):
        from mbfc.io.dicom.volume import read_series

        return read_series(path)
    suffix = formats.suffix_of(path)
    if suffix in formats.NIBABEL:
        from mbfc.io import nibabel_formats

        return nibabel_formats.read(path)
    if suffix in formats.ITK:
        from mbfc.io import itk_formats

        return itk_formats.from_image(itk_formats.read_image(path), path)
    return _read(only_series(path))


def check_format(path: Path, *, dtype: str | None = None, exact: bool = False) -> None:
    """Refuse an output whose format cannot be written, or cannot hold what is asked of it."""
    suffix = formats.suffix_of(path)
    with naming(path):
        require(
            suffix in formats.WRITABLE,
            f"mbfc cannot write this format. End the name in one of {' '.join(formats.WRITABLE)}.",
        )
        require(not (exact and suffix == ".png"), "PNG cannot hold a field's fractions. Use .tif.")
        require(
            dtype in (None, "float32") or suffix in formats.NIFTI,
            f"this format has no scale factor, so {dtype} would clip. Write NIfTI, or float32.",
        )


def check_fits(path: Path, shape: tuple[int, ...]) -> None:
    """Refuse to write a volume as a picture."""
    require(
        formats.suffix_of(path) not in formats.PICTURES
        or sum(n > 1 for n in shape) == 2
        or (len(shape) == 3 and formats.suffix_of(path) != ".png"),
        f"{path}: a picture cannot hold a scan of shape {shape}. Write NIfTI.",
    )


def write_scan(
    data: np.ndarray, like: Scan, path: Path, *, dtype: str | None = None, derived: bool = False
) -> list[str]:
    """Write voxels with the grid and header of ``like``, and return any warnings.

    This writes in place. Give it a path from :class:`mbfc.io.staging.Staging`.
    """
    suffix = formats.suffix_of(path)
    if suffix in formats.ITK:
        from mbfc.io import itk_formats

        return itk_formats.write(data, like, path)
    if suffix == ".mnc":
        from mbfc.io import minc

        minc.write(data, like, path)
    else:
        from mbfc.io import nibabel_formats

        nibabel_formats.write(data, like, path, dtype, derived)
    return []

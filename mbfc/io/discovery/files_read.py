"""Every file that reading a scan opens. All of them count as input."""

from contextlib import suppress
from pathlib import Path

from mbfc.errors import MbfcError
from mbfc.io.discovery.listing import visible_files
from mbfc.io.formats import names
from mbfc.io.formats.detached import read_header
from mbfc.io.formats.dicom.detect import dicom_among, is_dicom


def files_read(path: Path) -> list[Path]:
    """Return ``path`` and the files that hold its voxels or geometry, or a folder's DICOM files.

    A header that cannot be parsed names no file, and its reader refuses it.
    """
    if path.is_dir():
        return dicom_among(visible_files(path))
    if not path.is_file() or is_dicom(path):
        return [path]
    suffix = names.suffix_of(path)
    if suffix in (*names.NRRD, *names.METAIMAGE):
        with suppress(MbfcError, OSError):
            named = read_header(path).data_files
            return [path, *(map(_packed, named) if suffix in names.METAIMAGE else named)]
        return [path]
    if suffix == ".mnc":
        from mbfc.io.formats.minc import external_files

        return [path, *external_files(path)]
    return [*names.files_of(path), *filter(names.is_present, names.spm_matrix_of(path))]


def _packed(path: Path) -> Path:
    """MetaImage takes ``a.raw.gz`` in place of a missing ``a.raw``."""
    candidates = (Path(f"{path}{ending}") for ending in ("", ".gz", ".Z"))
    return next(filter(names.is_present, candidates), path)

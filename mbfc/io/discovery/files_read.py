"""Every file that reading a scan opens. All of them count as input."""

from pathlib import Path

from mbfc.errors import MbfcError
from mbfc.io.discovery.listing import visible_files
from mbfc.io.formats import names
from mbfc.io.formats.detached import plain_or_packed, read_header
from mbfc.io.formats.detect import Format, format_of
from mbfc.io.formats.dicom.detect import dicom_among, is_dicom


def files_read(path: Path) -> list[Path]:
    """Return ``path`` and the files that hold its voxels or geometry, or a folder's DICOM files.

    A header that cannot be parsed names no file, and its reader refuses it.
    """
    if path.is_dir():
        return dicom_among(visible_files(path))
    if not path.is_file() or is_dicom(path):
        return [path]
    file_format = format_of(path)
    if file_format in (Format.NRRD, Format.METAIMAGE):
        try:
            data_files = read_header(path).data_files
        except (MbfcError, OSError):
            return [path]
        if file_format is Format.METAIMAGE:
            data_files = [plain_or_packed(file) for file in data_files]
        return [path, *data_files]
    if file_format is Format.MINC:
        from mbfc.io.formats.minc import external_files

        return [path, *external_files(path)]
    if file_format in (Format.PAIR, Format.PARREC):
        header_file, data_file = names.header_and_data_file(path)
        partner = data_file if path == header_file else header_file
        return [path, partner, *filter(names.is_present, names.spm_matrix_of(path))]
    return [path]

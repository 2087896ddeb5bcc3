"""Describing the scans that files hold, from their names, sidecars and headers."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mbfc.errors import MbfcError
from mbfc.io.discovery import bids, header_kinds, name_kinds
from mbfc.io.discovery.entry import Entry
from mbfc.io.discovery.file_headers import header_of, is_in_colour
from mbfc.io.discovery.kinds import Kind, ScanType, strongest
from mbfc.io.discovery.origins import is_perfusion, origin_of
from mbfc.io.formats import names
from mbfc.io.formats.detect import Format, format_of, is_parrec
from mbfc.io.formats.dicom.detect import dicom_among
from mbfc.io.gradient_keys import has_table
from mbfc.io.gradients import bval_file
from mbfc.io.limits import TooLargeError
from mbfc.io.text import check_link, read_json

_INVALID_SIDECAR = (
    "its .json sidecar is no valid JSON object, so what that says of the scan's kind is not "
    "known. Mend it."
)


def entries_in(files: Iterable[Path]) -> list[Entry]:
    """Return the scans in these files: first those in other formats, in order, then DICOM's."""
    files = list(dict.fromkeys(files))
    dicom_files = dicom_among(files)
    other_files = set(files) - set(dicom_files)
    return entries_of_formats([path for path in files if path in other_files], dicom_files)


def entries_of_formats(other_files: list[Path], dicom_files: list[Path]) -> list[Entry]:
    """Return what :func:`entries_in` does, for files of which it is known which are DICOM."""
    entries = []
    for path in other_files:
        if is_parrec(path):
            from mbfc.io.formats import parrec

            entries += parrec.entries_of_parts(describe(path))
        else:
            entries.append(describe(path))
    if dicom_files:
        from mbfc.io.formats.dicom.series import find_series

        entries += find_series(dicom_files)
    return entries


def describe(path: Path) -> Entry:
    """Say what a file other than DICOM is. Of damage to the file itself, its reader will tell."""
    sidecar, warnings, error = _read_sidecars(path)
    header = header_of(path)
    evidence = [name_kinds.by_name(path), *map(header_kinds.by_keys, (header.keys, sidecar))]
    if header.can_hold_colour and is_in_colour(path):
        evidence.append(ScanType(Kind.PICTURE, "it is in colour"))
    scan_type = strongest(evidence)
    grid = None
    if is_perfusion(path):
        grid = header.grid
        if scan_type.kind is Kind.SUBTRACTION:  # It must be divided as its M0 scan is.
            scan_type = ScanType()
    return Entry(
        path,
        origin_of(path, sidecar, grid),
        scan_type,
        diffusion=has_table(header.keys) and not bval_file(path),
        warnings=warnings,
        error=error,
    )


def is_image(path: Path) -> bool:
    """Say whether a name marks an image other than DICOM. Of two files, the header counts."""
    suffix = names.suffix_of(path)
    if is_foreign_par(path):
        return False
    if suffix in names.DATA_FILES:
        header_file, _ = names.header_and_data_file(path)
        return not names.is_present(header_file)
    return suffix not in ("", *names.DICOM)


def is_foreign_par(path: Path) -> bool:
    """Say whether a file has PAR/REC's ending but no known format, as Bruker's and FSL's have."""
    has_ending = names.suffix_of(path) in names.PARREC
    return has_ending and format_of(path) is Format.PARREC and not is_parrec(path)


def sidecar_files(path: Path) -> list[Path]:
    """Return the JSON files that describe a scan, the most specific last."""
    return list(bids.inherited(path, ".json")) or names.files_beside(path, ".json")[:1]


def _read_sidecars(path: Path) -> tuple[dict[str, Any], tuple[str, ...], str]:
    """Return the merged content of a scan's sidecars, and any warnings and error about them."""
    content: dict[str, Any] = {}
    warnings: tuple[str, ...] = ()
    error = ""
    for file in sidecar_files(path):
        try:
            check_link(file)
        except MbfcError as failure:
            error = str(failure)
        try:
            content |= read_json(file, errors="replace")  # All that counts here is ASCII.
        except TooLargeError as failure:
            error = str(failure)
        except MbfcError:
            warnings = (_INVALID_SIDECAR,)
    return content, warnings, error

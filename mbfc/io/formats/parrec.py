"""Philips' PAR/REC: loading it, and what its header says of each volume's part and weighting."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.parrec import PARRECHeader

from mbfc.errors import require
from mbfc.io.discovery import header_kinds, kinds
from mbfc.io.discovery.entry import Entry, Series
from mbfc.io.discovery.kinds import Kind, ScanType
from mbfc.io.formats.detect import is_parrec
from mbfc.io.formats.names import header_and_data_file
from mbfc.io.gradients import bval_file
from mbfc.io.limits import MAX_HEADER_BYTES, in_mebibytes
from mbfc.io.scan import check_size

# With the dynamic's number, these tell a slice's volume. Older versions of PAR lack the last three.
_VOLUME_COLUMNS = (
    "echo number",
    "cardiac phase number",
    "image_type_mr",
    "diffusion_b_factor",
    "diffusion b value number",
    "gradient orientation number",
    "label type",
)


def load(path: Path) -> Any:
    """Return a nibabel image whose voxels are not yet read. ``path`` is either of the two files."""
    _check_header_file(path)
    _, data_file = header_and_data_file(path)
    require(data_file.exists(), f"its data file {data_file} is missing. Copy it.")
    # Of Philips' two scalings, the floating-point one is proportional to the signal.
    image = nib.parrec.load(path, scaling="fp", mmap=False)
    if not has_ordered_volumes(image.header):
        image = nib.parrec.load(path, scaling="fp", mmap=False, strict_sort=True)
        require(
            has_ordered_volumes(image.header),
            "its header does not tell which slices make a volume. Convert it with dcm2niix.",
        )
    check_size(image.shape, itemsize=image.get_data_dtype().itemsize, has=data_file.stat().st_size)
    return image


def _check_header_file(path: Path) -> None:
    header_file, _ = header_and_data_file(path)
    require(header_file.exists(), f"its header {header_file} is missing. Copy it.")
    require(
        is_parrec(path),
        f"{header_file.name} is not the header of Philips' PAR/REC. Give a scan, or export it "
        "again.",
    )
    require(
        header_file.stat().st_size <= MAX_HEADER_BYTES,
        f"its header is larger than the limit of {in_mebibytes(MAX_HEADER_BYTES)}. "
        "Convert it with dcm2niix.",
    )


def entries_of_parts(entry: Entry) -> list[Entry]:
    """Split a file's entry into one for its magnitude, one for its phase, and so on."""
    (path,) = entry.files
    try:
        header = _read_header(path)
        type_codes = _volume_rows(header)["image_type_mr"].tolist()
        bvals, _ = gradients_of(header)
    except Exception:  # nibabel raises many classes, and reading the scan will name the damage.
        return [entry]
    needs_table = bvals is not None and not bval_file(path)

    volumes_by_type: dict[ScanType, list[int]] = {}
    for volume, code in enumerate(type_codes):
        volumes_by_type.setdefault(header_kinds.by_parrec_type(code), []).append(volume)

    parts = []
    for scan_type, volumes in volumes_by_type.items():
        is_map = scan_type.kind is Kind.MAP
        label = f"type{type_codes[volumes[0]]}" if is_map else scan_type.kind.name.lower()
        ending = "" if scan_type.kind is Kind.MAGNITUDE else f"_{label}"
        source: Path | Series = path
        if len(volumes_by_type) > 1:
            source = Series((path,), label, (tuple(volumes),), ending)
        parts.append(
            replace(
                entry,
                source=source,
                origin=replace(entry.origin, place=(entry.origin.place, label)),
                scan_type=kinds.strongest([scan_type, entry.scan_type]),
                diffusion=needs_table and not is_map,
            )
        )
    return parts


def _read_header(path: Path) -> Any:
    _check_header_file(path)
    header_file, _ = header_and_data_file(path)
    with header_file.open(encoding="latin-1") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        header = PARRECHeader.from_fileobj(stream, permit_truncated=True)
    header.strict_sort = not has_ordered_volumes(header)
    return header


def has_ordered_volumes(header: Any) -> bool:
    """Say whether, as nibabel sorts a header's lines, each volume is whole and time runs forwards.

    By default nibabel takes each slice's lines in the order in which they are listed, which mixes
    volumes if they are shuffled. Its strict order goes by what the lines say, but would move the
    volumes of sound diffusion scans, which then would not fit the bvec of another converter.
    """
    slice_count = header.get_data_shape()[2]
    rows = header.image_defs[header.get_sorted_slice_indices()].reshape(-1, slice_count)
    columns = [name for name in _VOLUME_COLUMNS if name in rows.dtype.names]
    latest_dynamics: dict[tuple, int] = {}
    for volume_rows in rows:
        identities = set(volume_rows[[*columns, "dynamic scan number"]].tolist())
        if len(identities) > 1:
            return False
        *contrast, dynamic = identities.pop()
        if dynamic < latest_dynamics.get(tuple(contrast), dynamic):
            return False
        latest_dynamics[tuple(contrast)] = dynamic
    return True


def _volume_rows(header: Any) -> np.ndarray:
    """Return the PAR file's line for the first slice of each volume."""
    sorted_rows = header.image_defs[header.get_sorted_slice_indices()]
    slice_count = header.get_data_shape()[2]
    return sorted_rows[::slice_count]


def gradients_of(header: Any) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the b-values ``(volumes,)`` and RAS directions ``(volumes, 3)``.

    Both are ``None`` if no volume is diffusion-weighted.
    """
    rows = _volume_rows(header)
    bvals = np.array(rows["diffusion_b_factor"], float)
    if not (header.general_info["diffusion"] and bvals.any()):
        return None, None
    if "diffusion" not in (rows.dtype.names or ()):  # Version 4.0 stores no directions.
        return bvals, np.zeros((len(bvals), 3))
    posterior, superior, left = rows["diffusion"].T
    directions = np.column_stack([-left, -posterior, superior])
    directions[bvals <= 0] = 0
    return bvals, directions

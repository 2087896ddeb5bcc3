"""What Philips' PAR header says of each volume: its part, and its diffusion weighting."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mbfc.io.discovery import header_kinds, kinds
from mbfc.io.discovery.entry import Entry, Series
from mbfc.io.discovery.kinds import Kind
from mbfc.io.formats.names import files_of, suffix_of
from mbfc.io.gradients import bval_file


def _volume_rows(header: Any) -> np.ndarray:
    """Return the PAR file's line for the first slice of each volume."""
    return header.image_defs[header.get_sorted_slice_indices()][:: header.get_data_shape()[2]]


def parts_of(entry: Entry) -> list[Entry]:
    """Split a file into its magnitude, phase and other parts."""
    from nibabel.parrec import PARRECHeader

    (path,) = entry.files
    par: Path = files_of(path)[suffix_of(path) == ".rec"]
    try:
        with par.open(encoding="latin-1") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            header = PARRECHeader.from_fileobj(stream, permit_truncated=True)
        codes = _volume_rows(header)["image_type_mr"].tolist()
        weighted = gradients_of(header)[0] is not None and not bval_file(path)
    except Exception:  # Its reader will name the damage.
        return [entry]
    parts: dict[kinds.ScanType, list[int]] = {}
    for index, code in enumerate(codes):
        parts.setdefault(header_kinds.by_parrec_type(code), []).append(index)
    found = []
    for scan_type, volumes in parts.items():
        word = (
            f"type{codes[volumes[0]]}"
            if scan_type.kind is Kind.MAP
            else scan_type.kind.name.lower()
        )
        ending = f"_{word}" * (scan_type.kind is not Kind.MAGNITUDE)
        found.append(
            replace(
                entry,
                source=Series((path,), word, (tuple(volumes),), ending) if len(parts) > 1 else path,
                origin=replace(entry.origin, place=(entry.origin.place, word)),
                scan_type=kinds.strongest([scan_type, entry.scan_type]),
                diffusion=weighted and scan_type.kind is not Kind.MAP,
            )
        )
    return found


def gradients_of(header: Any) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return each volume's b-value and RAS direction, if any volume is weighted."""
    rows = _volume_rows(header)
    bvals = np.array(rows["diffusion_b_factor"], float)
    if not (header.general_info["diffusion"] and bvals.any()):
        return None, None
    if "diffusion" not in (rows.dtype.names or ()):  # Version 4.0 stores no directions.
        return bvals, np.zeros((len(bvals), 3))
    backward, upward, leftward = rows["diffusion"].T
    return bvals, np.c_[-leftward, -backward, upward] * (bvals[:, None] > 0)

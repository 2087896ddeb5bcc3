"""Diffusion weighting: FSL's bval and bvec files, and which volumes have b=0.

A scan holds its directions in RAS, as a ``(volumes, 3)`` array. FSL's files hold them along the
stored axes, as three rows.
"""

import re
from collections.abc import Callable
from math import isfinite, isnan
from pathlib import Path

import numpy as np

from mbfc.errors import MbfcError, require
from mbfc.io.discovery import bids
from mbfc.io.formats.names import NRRD, files_beside, stem_of, suffix_of
from mbfc.io.geometry import voxel_sizes
from mbfc.io.limits import MAX_GRADIENT_FILE_BYTES
from mbfc.io.scan import Scan
from mbfc.io.text import read_text

# The highest b-value, in s/mm², that counts as b=0. Scanners report small ones for those volumes.
UNWEIGHTED = 50.0

# Spreadsheets add commas, semicolons and quotes, and DOS ends a file with the character 1A.
_WORD = re.compile(r"[^\s,;\"\x1a]+")


def bval_file(scan_path: Path | None) -> Path | None:
    """Return the FSL b-value file that lies beside a scan, or that it inherits in BIDS."""
    if scan_path is None or not scan_path.name:
        return None
    beside = files_beside(scan_path, ".bval", ".bvals")
    if beside:
        return beside[0]
    inherited = list(bids.inherited(scan_path, ".bval"))
    return inherited[-1] if inherited else None  # The last is the nearest.


def read_bvals(path: Path) -> np.ndarray:
    """Read b-values in a row or a column, as a ``(volumes,)`` array."""
    rows = _read_rows(path, what="b-value", is_valid=lambda value: isfinite(value) and value >= 0)
    return np.array([value for row in rows for value in row])


def check_bvecs(path: Path, volume_count: int) -> None:
    """Refuse a file that does not hold a direction for each volume, in three rows or columns."""
    # Converters write NaN as the direction of b=0.
    rows = _read_rows(
        path, what="part of a direction", is_valid=lambda value: isfinite(value) or isnan(value)
    )
    row_lengths = [len(row) for row in rows]
    require(
        row_lengths in ([volume_count] * 3, [3] * volume_count),
        f"{path}: it holds {sum(row_lengths)} numbers in {len(rows)} rows, but {volume_count} "
        f"volumes need three rows of {volume_count}. Mend that file.",
    )


def _read_rows(path: Path, *, what: str, is_valid: Callable[[float], bool]) -> list[list[float]]:
    """Return the numbers of each line that has any. ``what`` names one of them in an error."""
    rows = []
    lines = read_text(path, limit=MAX_GRADIENT_FILE_BYTES).splitlines()
    for line_number, line in enumerate(lines, start=1):
        before_comment, _, _ = line.partition("#")
        row = []
        for word in _WORD.findall(before_comment):
            value = _number_or_none(word)
            if value is None or not is_valid(value):
                raise MbfcError(
                    f"{path}: line {line_number} holds {word[:40]!r}, which is no {what}. "
                    "The file needs the numbers for each volume, and nothing else."
                )
            row.append(value)
        if row:
            rows.append(row)
    require(rows, f"{path}: it is empty. Fetch it, or convert the scan again.")
    return rows


def _number_or_none(word: str) -> float | None:
    try:
        return float(word)
    except ValueError:
        return None


def bvals_of(scan: Scan) -> np.ndarray | None:
    """Return a b-value for each volume, from the file beside the scan or else from its header."""
    file = bval_file(scan.path)
    bvals = read_bvals(file) if file else scan.bvals
    if bvals is None:
        return None
    volume_count = scan.series.shape[3]
    require(
        len(bvals) == volume_count,
        f"{file or 'the header'} holds {len(bvals)} b-values, but the series has {volume_count} "
        "volumes. Mend that file, or choose a volume with --volume.",
    )
    return bvals


def reference_volumes(scan: Scan, volume: int | None) -> list[int]:
    """Choose the volumes to fit: the given one, counted from 0, or else those with b=0, or all."""
    volume_count = scan.series.shape[3]
    if volume is not None:
        require(
            0 <= volume < volume_count,
            f"there is no volume {volume}. Choose 0 to {volume_count - 1}.",
        )
        return [volume]
    bvals = bvals_of(scan) if volume_count > 1 else None
    if bvals is None:
        return list(range(volume_count))
    unweighted = np.flatnonzero(bvals <= UNWEIGHTED).tolist()
    if not unweighted:
        source = bval_file(scan.path) or "the header"
        raise MbfcError(f"{source} lists no b=0 volume. Choose one with --volume.")
    return unweighted


def table_paths(output: Path) -> dict[str, Path]:
    """Return where an output's ``"bval"`` and ``"bvec"`` go. NRRD has them in its header."""
    if suffix_of(output) in NRRD:
        return {}
    return {kind: output.with_name(f"{stem_of(output)}.{kind}") for kind in ("bval", "bvec")}


def fsl_tables(scan: Scan) -> dict[str, str]:
    """Return the text of ``"bval"`` and ``"bvec"``, if the scan's header is all that holds them."""
    if scan.bvals is None or scan.bvecs is None or bval_file(scan.path):
        return {}
    directions = fsl_directions(scan.bvecs, scan.grid).round(6) + 0  # -0.0 becomes 0.0.
    return {"bval": _line_of(scan.bvals), "bvec": "".join(_line_of(row) for row in directions)}


def _line_of(values: np.ndarray) -> str:
    return " ".join(f"{value:g}" for value in values) + "\n"


def tables_beside(scan: Scan, output: Path) -> dict[Path, str]:
    """Return the bval and bvec files that an output of this scan needs, with their text."""
    texts = fsl_tables(scan)
    if not texts:
        return {}
    return {path: texts[kind] for kind, path in table_paths(output).items()}


def fsl_directions(bvecs: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Turn RAS directions ``(volumes, 3)`` into FSL's ``(3, volumes)``, along the stored axes."""
    axes = affine[:3, :3] / voxel_sizes(affine)
    directions = bvecs @ axes
    if np.linalg.det(axes) > 0:  # FSL flips the first axis of a right-handed grid.
        directions[:, 0] *= -1
    return directions.T


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    """Scale each row to length 1, except rows of zeros."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)

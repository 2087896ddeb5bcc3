"""Diffusion weighting: FSL's bval and bvec files, NRRD's keys, and which volumes have b=0.

Directions are held in RAS, as ``(volumes, 3)`` arrays.
"""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mbfc.errors import MbfcError, require
from mbfc.io.discovery import bids
from mbfc.io.formats.detached import numbers_in
from mbfc.io.formats.names import NRRD, files_beside, stem_of, suffix_of
from mbfc.io.geometry import LPS_TO_RAS, voxel_sizes
from mbfc.io.scan import Scan
from mbfc.io.text import read_text

UNWEIGHTED = 50.0  # s/mm². Scanners report small b-values for their b=0 volumes.
_TABLE_KEY = re.compile(r"DWMRI_(gradient|B-matrix)_([0-9]{1,9})")
_FLIP = LPS_TO_RAS.diagonal()[:3]


def bval_file(scan_path: Path | None) -> Path | None:
    """Return the FSL b-value file that lies beside a scan, or that it inherits in BIDS."""
    if scan_path is None or not scan_path.name:
        return None
    beside = files_beside(scan_path, ".bval", ".bvals")
    return next(iter(beside or list(bids.inherited(scan_path, ".bval"))[::-1]), None)


def _read_rows(path: Path, what: str, least: float) -> list[list[float]]:
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        rows.append([])
        for word in re.findall(r"[^\s,;\"\x1a]+", line.partition("#")[0]):
            try:
                value = float(word)
                # Converters write NaN as the direction of b=0.
                require(least <= value < np.inf or (least < 0 and np.isnan(value)), "")
            except ValueError:
                raise MbfcError(
                    f"{path}: line {number} holds {word[:40]!r}, which is no {what}. "
                    "The file needs the numbers for each volume, and nothing else."
                ) from None
            rows[-1].append(value)
    require(any(rows), f"{path}: it is empty. Fetch it, or convert the scan again.")
    return list(filter(None, rows))


def read_bvals(path: Path) -> np.ndarray:
    """Read b-values in a row or a column."""
    return np.concatenate(_read_rows(path, "b-value", 0))


def check_bvecs(path: Path, count: int) -> None:
    """Refuse a file that does not hold a direction for each of ``count`` volumes."""
    lengths = [len(row) for row in _read_rows(path, "part of a direction", -1e30)]
    require(
        lengths in ([count] * 3, [3] * count),
        f"{path}: it holds {sum(lengths)} numbers in {len(lengths)} rows, but {count} volumes "
        f"need three rows of {count}. Mend that file.",
    )


def bvals_of(scan: Scan) -> np.ndarray | None:
    """Return a b-value for each volume, from the file beside the scan or else from its header."""
    source, count = bval_file(scan.path), scan.series.shape[3]
    bvals = read_bvals(source) if source else scan.bvals
    if bvals is not None:
        require(
            len(bvals) == count,
            f"{source or 'the header'} holds {len(bvals)} b-values, but the series has {count} "
            "volumes. Mend that file, or choose a volume with --volume.",
        )
    return bvals


def reference_volumes(scan: Scan, volume: int | None) -> list[int]:
    """Choose the given volume, counted from 0, or else those with b=0, or else all."""
    count = scan.series.shape[3]
    if volume is not None:
        require(0 <= volume < count, f"there is no volume {volume}. Choose 0 to {count - 1}.")
        return [volume]
    bvals = bvals_of(scan) if count > 1 else None
    if bvals is None:
        return list(range(count))
    chosen = np.flatnonzero(bvals <= UNWEIGHTED).tolist()
    source = bval_file(scan.path) or "the header"
    require(chosen, f"{source} lists no b=0 volume. Choose one with --volume.")
    return chosen


def table_paths(output: Path) -> dict[str, Path]:
    """Return where the table of an output goes, by kind. NRRD has it in its header."""
    if suffix_of(output) in NRRD:
        return {}
    return {kind: output.with_name(f"{stem_of(output)}.{kind}") for kind in ("bval", "bvec")}


def fsl_tables(scan: Scan) -> dict[str, str]:
    """Return the text of the bval and bvec files, if the scan's header is all that holds them."""
    if scan.bvals is None or scan.bvecs is None or bval_file(scan.path):
        return {}
    rows = {"bval": [scan.bvals], "bvec": fsl_directions(scan.bvecs, scan.grid).round(6) + 0}
    return {
        kind: "".join(" ".join(f"{value:g}" for value in row) + "\n" for row in table)
        for kind, table in rows.items()
    }


def tables_beside(scan: Scan, output: Path) -> dict[Path, str]:
    """Return those files that an output needs, with their text."""
    texts = fsl_tables(scan)
    return {path: texts[kind] for kind, path in table_paths(output).items() if texts}


def fsl_directions(bvecs: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Return three rows along the stored axes. FSL flips the first if they are right-handed."""
    axes = affine[:3, :3] / voxel_sizes(affine)
    return (bvecs @ axes * [-np.sign(np.linalg.det(axes)), 1, 1]).T


def has_table(keys: Mapping[str, str]) -> bool:
    """Say whether a header's keys give gradients for several volumes."""
    return "DWMRI_b-value" in keys and any(map(_TABLE_KEY.fullmatch, keys))


def from_keys(
    keys: Mapping[str, str], count: int, frame: np.ndarray | None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Read NA-MIC's keys. ``frame`` takes their directions to LPS.

    The stated b-value is that of the longest gradient, and others scale with their square.
    """
    if count == 1 or not has_table(keys):
        return None, None
    matrices: dict[int, np.ndarray] = {}
    for key, text in keys.items():
        if match := _TABLE_KEY.fullmatch(key):
            if match[1] == "gradient":
                vector = np.array(numbers_in(text, (3,), key))
                matrix = np.c_[np.outer(vector, vector), vector]
            else:
                matrix = np.array(numbers_in(text, (6,), key))[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
                matrix = np.c_[matrix, np.linalg.eigh(matrix)[1][:, -1] * matrix.any()]
            name = f"DWMRI_NEX_{match[2]}"
            repeats = int(numbers_in(keys.get(name, "1"), (), name)[0])
            matrices |= {int(match[2]) + n: matrix for n in range(min(repeats, count + 1))}
    require(
        sorted(matrices) == list(range(count)),
        f"its header holds {len(matrices)} gradients, but the series has {count} volumes, "
        "numbered from 0. Mend its DWMRI keys.",
    )
    table = np.array([matrices[index] for index in range(count)])
    weights = np.linalg.norm(table[..., :3], axis=(1, 2))
    (nominal,) = numbers_in(keys["DWMRI_b-value"], (), "DWMRI_b-value")
    directions = table[..., 3] if frame is None else table[..., 3] @ frame.T
    return abs(nominal) * weights / (weights.max() or 1), unit_vectors(directions * _FLIP)


def to_keys(bvals: np.ndarray, bvecs: np.ndarray) -> dict[str, str]:
    """Return NA-MIC's keys, with directions in LPS."""
    scaled = bvecs * _FLIP * np.sqrt(bvals / (bvals.max() or 1))[:, None] + 0
    return {
        "modality": "DWMRI",
        "DWMRI_b-value": f"{bvals.max():.9g}",
        **{
            f"DWMRI_gradient_{index:04}": " ".join(f"{value:.9g}" for value in vector)
            for index, vector in enumerate(scaled)
        },
    }


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    """Scale each row to length 1, except rows of zeros."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)

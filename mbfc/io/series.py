"""Which volumes of a 4D series its one field is estimated from."""

import re
from pathlib import Path

import numpy as np

from mbfc.errors import MbfcError, require
from mbfc.io.formats import stem_of
from mbfc.io.text import read_text

_UNWEIGHTED = 50.0  # s/mm². Scanners report small b-values for their b=0 volumes.


def bval_file(scan_path: Path | None) -> Path | None:
    """Return the FSL b-value file that lies beside a scan."""
    if scan_path is None or not scan_path.name:
        return None
    beside = (scan_path.with_name(stem_of(scan_path) + end) for end in (".bval", ".bvals"))
    return next((path for path in beside if path.is_file()), None)


def read_bvals(path: Path) -> np.ndarray:
    """Read b-values in a row or a column."""
    values = []
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        for word in re.findall(r"[^\s,;\"\x1a]+", line.partition("#")[0]):
            try:
                values.append(float(word))
                require(0 <= values[-1] < np.inf, "")
            except ValueError:
                raise MbfcError(
                    f"{path}: line {number} holds {word!r}, which is no b-value. "
                    "The file needs one number for each volume, and nothing else."
                ) from None
    return np.array(values)


def reference_volumes(
    count: int, path: Path | None, volume: int | None, bvals: np.ndarray | None = None
) -> list[int]:
    """Choose the given volume, or else those with b=0, or else all.

    Args:
        count: Volumes in the series.
        path: The scan's file, beside which b-values may lie.
        volume: The caller's choice, counted from 0.
        bvals: The b-values from the scan's own header.
    """
    if volume is not None:
        require(0 <= volume < count, f"there is no volume {volume}. Choose 0 to {count - 1}.")
        return [volume]
    source = bval_file(path) if count > 1 else None
    bvals = read_bvals(source) if source else bvals
    if bvals is None or count == 1:
        return list(range(count))
    require(
        len(bvals) == count,
        f"{source} holds {len(bvals)} b-values, but the series has {count} volumes. "
        "Mend that file, or choose a volume with --volume.",
    )
    chosen = np.flatnonzero(bvals <= _UNWEIGHTED).tolist()
    require(chosen, f"{source or 'the header'} lists no b=0 volume. Choose one with --volume.")
    return chosen

"""A diffusion gradient table as keys in a NRRD or MetaImage header, by NA-MIC's convention.

``DWMRI_b-value`` is the b-value of the longest gradient. Each volume has a gradient or a B-matrix,
and its b-value scales with that gradient's squared length. ``DWMRI_NEX_n`` repeats volume n's.
"""

import re
from collections.abc import Mapping

import numpy as np

from mbfc.errors import require
from mbfc.io.formats.detached import numbers_in
from mbfc.io.geometry import LPS_TO_RAS
from mbfc.io.gradients import unit_vectors

_B_VALUE_KEY = "DWMRI_b-value"
_VOLUME_KEY = re.compile(r"DWMRI_(?P<form>gradient|B-matrix)_(?P<volume>[0-9]{1,9})")
# A B-matrix is symmetric, and is given as xx, xy, xz, yy, yz, zz.
_SYMMETRIC_MATRIX_INDICES = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
# Multiplying by these takes LPS to RAS, and back.
_LPS_SIGNS = LPS_TO_RAS.diagonal()[:3]


def has_table(keys: Mapping[str, str]) -> bool:
    """Say whether a header's keys give gradients."""
    return _B_VALUE_KEY in keys and any(_VOLUME_KEY.fullmatch(key) for key in keys)


def from_keys(
    keys: Mapping[str, str], volume_count: int, *, frame: np.ndarray | None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return b-values ``(volumes,)`` and RAS directions ``(volumes, 3)``, or two ``None``.

    Args:
        keys: The header's key-value pairs.
        volume_count: The number of volumes in the scan.
        frame: The matrix that takes the keys' directions to LPS, if they are not in LPS.
    """
    if volume_count == 1 or not has_table(keys):
        return None, None
    weightings = _weightings_by_volume(keys, volume_count)
    require(
        sorted(weightings) == list(range(volume_count)),
        f"its header holds {len(weightings)} gradients, but the series has {volume_count} volumes, "
        "numbered from 0. Mend its DWMRI keys.",
    )
    b_matrices = np.array([weightings[volume][0] for volume in range(volume_count)])
    directions = np.array([weightings[volume][1] for volume in range(volume_count)])
    strengths = np.linalg.norm(b_matrices, axis=(1, 2))
    (highest_bval,) = numbers_in(keys[_B_VALUE_KEY], count=1, what=_B_VALUE_KEY)
    bvals = abs(highest_bval) * strengths / (strengths.max() or 1)
    if frame is not None:
        directions = directions @ frame.T
    return bvals, unit_vectors(directions * _LPS_SIGNS)


def _weightings_by_volume(
    keys: Mapping[str, str], volume_count: int
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Return the 3 x 3 B-matrix and the direction of each volume that the keys speak of."""
    weightings = {}
    for key, text in keys.items():
        match = _VOLUME_KEY.fullmatch(key)
        if match is None:
            continue
        if match["form"] == "gradient":
            direction = np.array(numbers_in(text, count=3, what=key))
            b_matrix = np.outer(direction, direction)
        else:
            b_matrix = np.array(numbers_in(text, count=6, what=key))[_SYMMETRIC_MATRIX_INDICES]
            _, eigenvectors = np.linalg.eigh(b_matrix)
            direction = eigenvectors[:, -1] if b_matrix.any() else np.zeros(3)
        repeats_key = f"DWMRI_NEX_{match['volume']}"
        (repeats,) = numbers_in(keys.get(repeats_key, "1"), count=1, what=repeats_key)
        # One more than there are volumes is enough to show that there are too many.
        for repeat in range(min(int(repeats), volume_count + 1)):
            weightings[int(match["volume"]) + repeat] = (b_matrix, direction)
    return weightings


def to_keys(bvals: np.ndarray, bvecs: np.ndarray) -> dict[str, str]:
    """Return the keys for b-values ``(volumes,)`` and RAS directions ``(volumes, 3)``, in LPS."""
    lengths = np.sqrt(bvals / (bvals.max() or 1))
    gradients = bvecs * _LPS_SIGNS * lengths[:, np.newaxis] + 0  # Adding 0 turns -0.0 into 0.0.
    keys = {"modality": "DWMRI", _B_VALUE_KEY: f"{bvals.max():.9g}"}
    for volume, gradient in enumerate(gradients):
        keys[f"DWMRI_gradient_{volume:04}"] = " ".join(f"{value:.9g}" for value in gradient)
    return keys

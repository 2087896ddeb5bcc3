"""The user's own training targets: a ``*_field`` or ``*_clean`` file beside a scan."""

from pathlib import Path

import numpy as np

from mbfc.errors import naming, require
from mbfc.io.discovery.companions import companion_of, tag_of
from mbfc.io.geometry import voxel_sizes
from mbfc.io.masks import aligned
from mbfc.io.read_write import read_scan
from mbfc.io.scan import Scan
from mbfc.numerics.smoothing import weighted_smooth

# The ratio of a scan to its clean copy holds the noise of both. This blur removes the noise, and
# is far narrower than any field. It is a share of the longest side of the field of view.
_RATIO_BLUR = 0.01
_DARKEST_CLEAN = 0.1  # Of the foreground's mean. In darker voxels the ratio is mostly noise.


def target_beside(scan: Path) -> Path | None:
    """Find a scan's target. A field is more exact than a clean copy, so it comes first."""
    return companion_of(scan, ["field"]) or companion_of(scan, ["clean"])


def read_log_field(path: Path, volume: Scan, foreground: np.ndarray) -> np.ndarray:
    """Return the ``(I, J, K)`` log field that a target states, up to a constant.

    Args:
        path: The target. It may store the same voxels in another order of axes.
        volume: The scan's one volume.
        foreground: Where that volume is above 0, and the target must be usable.
    """
    with naming(path):
        stored = read_scan(path)
        # Like the scan itself, a clean copy of a series counts by its mean.
        mean = Scan(stored.series.mean(-1), stored.affine, stored.name, unit_mm=stored.unit_mm)
        values = aligned(mean, volume, way_out="Resample it onto its scan's grid, or remove it.")
        values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
        if tag_of(path) == "clean":
            return _log_ratio(volume, values, foreground)
        require(
            (values[foreground] > 0).mean() > 0.99,
            "a field must be positive wherever its scan has tissue. Is this a log field? If it "
            "covers only a mask, pass that with --mask_dir.",
        )
        usable = values > 0
        log_field = np.log(np.where(usable, values, 1))
        return np.where(usable, log_field, _blurred(log_field, usable, volume))


def _log_ratio(volume: Scan, clean: np.ndarray, foreground: np.ndarray) -> np.ndarray:
    usable = foreground & (clean > max(_DARKEST_CLEAN * clean[foreground].mean(), 0))
    require(
        usable.any(), "it is blank wherever its scan has tissue. Check that they belong together."
    )
    ratio = np.divide(volume.series[..., 0], clean, out=np.ones_like(clean), where=usable)
    return _blurred(np.log(ratio), usable, volume)


def _blurred(log_field: np.ndarray, usable: np.ndarray, volume: Scan) -> np.ndarray:
    """Smooth a log field where it is usable, and continue it over the rest."""
    spacing = np.array(voxel_sizes(volume.grid))
    sigma_mm = _RATIO_BLUR * (spacing * usable.shape).max()
    return weighted_smooth(log_field, usable.astype(np.float32), (sigma_mm / spacing).tolist())

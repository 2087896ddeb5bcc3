"""The user's own training targets: a ``*_field`` or ``*_clean`` file beside a scan."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mbfc.correction.scans import reference_of
from mbfc.errors import naming, require
from mbfc.io.discovery.companions import companion_of, tag_of
from mbfc.io.formats.names import stem_of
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
    for tag in ("field", "clean"):
        target = companion_of(scan, [tag])
        # A mask may serve all scans of a person, but a target belongs to the one that it names.
        if target is not None and stem_of(target) == f"{stem_of(scan)}_{tag}":
            return target
    return None


def read_log_field(path: Path, volume: Scan, foreground: np.ndarray) -> np.ndarray:
    """Return the ``(I, J, K)`` log field that a target states, up to a constant.

    Args:
        path: The target. It may store the same voxels in another order of axes.
        volume: The scan's one volume, with the path of the whole scan.
        foreground: Where that volume is above 0, and the target must be usable.
    """
    with naming(path):
        stored = read_scan(path)
        single = replace(stored, data=_reference_volume(stored, volume.path))
        values = aligned(single, volume, way_out="Resample it onto its scan's grid, or remove it.")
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


def _reference_volume(target: Scan, scan_path: Path | None) -> np.ndarray:
    """Average those volumes of a series that stand for its scan, such as the b=0 ones."""
    if target.series.shape[3] == 1 or scan_path is None:
        return target.series.mean(-1)
    scan = read_scan(scan_path)
    require(
        scan.series.shape[3] == target.series.shape[3],
        f"it has {target.series.shape[3]} volumes. Give one, or as many as its scan has.",
    )
    return reference_of(scan, series=target.series)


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

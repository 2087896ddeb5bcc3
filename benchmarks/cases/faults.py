"""Real scans of mixed anatomy, and ways to spoil them that quality control should notice."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from mbfc.io.formats.names import stem_of
from mbfc.io.geometry import voxel_sizes
from mbfc.io.read_write import read_scan
from mbfc.numerics.masks import automatic_foreground

_FOLDERS = ("scans", "labelled", "contrasts", "twins", "visits")
_DARKER_SLICES = 0.7
_DROPOUT = 0.8
_CLIPPED_SHARE = 0.2
_NOISE = 0.5


@dataclass(frozen=True)
class RealScan:
    """One volume, ``(I, J, K)``, with its automatic foreground."""

    name: str
    image: np.ndarray
    affine: np.ndarray
    foreground: np.ndarray


@dataclass(frozen=True)
class Fault:
    """A way to spoil a scan, and the flag that it should raise."""

    title: str
    flag: str
    spoil: Callable[[RealScan, np.random.Generator], np.ndarray]


def real_scans(data: Path, split: str) -> Iterator[RealScan]:
    """Yield the first volume of each scan in ``people/test``, or else in ``train`` and ``val``."""
    for part in ["test"] if split == "test" else ["train", "val"]:
        for folder in _FOLDERS:
            for path in sorted((data / "people" / part / folder).glob("*.nii.gz")):
                if not stem_of(path).endswith(("_labels", "_mask")):
                    yield read_real_scan(path)


def read_real_scan(path: Path) -> RealScan:
    """Read a file's first volume. Hounsfield units are shifted so that air is 0."""
    scan = read_scan(path)
    offset = 1000 if stem_of(path).endswith("_ct") else 0
    image = np.ascontiguousarray(scan.series[..., 0] + offset).clip(min=0)
    foreground = automatic_foreground(image, voxel_sizes(scan.grid))
    return RealScan(stem_of(path), image, scan.grid, foreground)


def _alternate_slices(scan: RealScan, rng: np.random.Generator, *, axis: int) -> np.ndarray:
    if scan.image.shape[axis] == 1:
        axis = 1  # A single slice has only rows.
    spoiled = scan.image.copy()
    np.moveaxis(spoiled, axis, 0)[rng.integers(2) :: 2] *= _DARKER_SLICES
    return spoiled


def _clip(scan: RealScan, rng: np.random.Generator) -> np.ndarray:
    return scan.image.clip(max=np.quantile(scan.image[scan.foreground], 1 - _CLIPPED_SHARE))


def _add_noise(scan: RealScan, rng: np.random.Generator, *, rician: bool) -> np.ndarray:
    sigma = _NOISE * scan.image[scan.foreground].mean()
    real, imaginary = rng.normal(0, sigma, (2, *scan.image.shape))
    if rician:
        return np.hypot(scan.image + real, imaginary)
    return (scan.image + real).clip(min=0)


def _drop_out(
    scan: RealScan, rng: np.random.Generator, *, size: float, sharp: bool = False
) -> np.ndarray:
    """Darken a ball around a random bright voxel. ``size`` is a share of the object's length."""
    spacing = np.array(voxel_sizes(scan.affine))
    bright_mm = np.argwhere(scan.image > scan.image.mean()) * spacing
    length_mm = np.max(np.percentile(bright_mm, 99, axis=0) - np.percentile(bright_mm, 1, axis=0))
    voxels_mm = np.moveaxis(np.indices(scan.image.shape), 0, -1) * spacing
    radii = np.linalg.norm(voxels_mm - rng.choice(bright_mm), axis=-1) / (size * length_mm)
    profile = radii < 1 if sharp else np.exp(-(radii**2) / 2)
    return scan.image * (1 - _DROPOUT * profile)


DROPOUTS = (
    Fault("Dropout of 80 %, narrow", "dropout", partial(_drop_out, size=0.08)),
    Fault("Dropout of 80 %, wide", "dropout", partial(_drop_out, size=0.15)),
    Fault(
        "Dropout of 80 %, with a sharp edge", "dropout", partial(_drop_out, size=0.2, sharp=True)
    ),
)
OTHER_FAULTS = (
    Fault("Alternate slices at 70 %", "slice_step", partial(_alternate_slices, axis=2)),
    Fault("The same along the first axis", "slice_step", partial(_alternate_slices, axis=0)),
    Fault("The brightest fifth clipped", "clipping", _clip),
    Fault("Gaussian noise of half the signal", "noise", partial(_add_noise, rician=False)),
    Fault("Rician noise of half the signal", "noise", partial(_add_noise, rician=True)),
)

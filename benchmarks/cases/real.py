"""Real anatomy whose true field is known, from ``DATA/real``.

CT scans and quantitative maps have no field. Two contrasts of one excitation have the same one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor

from benchmarks.cases.base import (
    STRONG_FIELD,
    Case,
    added_field_case,
    known_field_case,
    simulate_scan,
)
from mbfc.io.formats.names import stem_of
from mbfc.io.geometry import voxel_sizes
from mbfc.io.read_write import read_scan
from mbfc.numerics.masks import otsu_mask, quantile
from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.simulation.fields import random_field
from mbfc.simulation.measured import measured_log_field, stretched_over

# Files whose names start with these give the test cases, and all others the dev cases.
TEST_PEOPLE = ("brain_7t", "brain_siemens", "headneck", "hip", "knee_echoes", "prostate2")

_FAINT_FIELD = 0.06  # The s.d. of a log field that anatomy alone could suggest.
_CT_NOISE = 0.015
_HOUNSFIELD = (-1000, -700, -200, -70, 10, 80, 250, 700)
_INTENSITY_AT_HOUNSFIELD = {
    "t1w": (0, 0.05, 0.9, 1, 0.42, 0.45, 0.7, 0.1),
    "t2fs": (0, 0.05, 0.2, 0.25, 0.7, 0.55, 0.3, 0.05),
}


@dataclass(frozen=True)
class _FieldFreeVolume:
    """A volume with no field, and the s.d. of the noise to add to it."""

    name: str
    image: Tensor
    affine: np.ndarray
    noise: float = 0.0


def real_paths(data: Path, folder: str, split: str) -> list[Path]:
    """Return the volumes of one folder of ``DATA/real`` that belong to a split."""
    paths = sorted((data / "real" / folder).glob("*.nii.gz"))
    volumes = [path for path in paths if "labels" not in path.name]
    if split == "test":
        return [path for path in volumes if path.name.startswith(TEST_PEOPLE)]
    return [path for path in volumes if not path.name.startswith(TEST_PEOPLE)]


def ct_as_mri(hounsfield: Tensor, contrast: str) -> Tensor:
    """Give a CT the intensities of a T1-weighted or a fat-suppressed T2-weighted scan."""
    intensities = np.interp(hounsfield.numpy(), _HOUNSFIELD, _INTENSITY_AT_HOUNSFIELD[contrast])
    return torch.from_numpy(intensities).float()


def read_two_contrasts(path: Path) -> tuple[Tensor, Tensor, np.ndarray]:
    """Return the two volumes of a file, and their affine."""
    scan = read_scan(path)
    first, second = torch.from_numpy(scan.series.copy()).unbind(-1)
    return first, second, scan.grid


def _field_free_volumes(data: Path, split: str) -> Iterator[_FieldFreeVolume]:
    for path in real_paths(data, "even", split):
        name, scan = stem_of(path), read_scan(path)
        image = torch.from_numpy(scan.data.copy())
        if name.endswith("_ct"):
            for contrast in _INTENSITY_AT_HOUNSFIELD:
                as_mri = ct_as_mri(image, contrast)
                yield _FieldFreeVolume(f"{name} {contrast}", as_mri, scan.grid, _CT_NOISE)
        else:
            yield _FieldFreeVolume(name, image, scan.grid)
    for path in real_paths(data, "twins", split):
        if path.name.startswith(("knee", "prostate")):
            first, second, affine = read_two_contrasts(path)
            yield _FieldFreeVolume(f"{stem_of(path)} rate", _decay_rate(first, second), affine)


def _decay_rate(first: Tensor, second: Tensor) -> Tensor:
    """Return the log of the ratio of two contrasts, in which their common field cancels."""
    has_signal = otsu_mask(gaussian_smooth(first, [1.0, 1.0, 0.3]), 5) & (second > 0)
    rate = ((first + 1e-3) / (second + 1e-3)).log() * has_signal
    return rate.clamp(0, float(quantile(rate[has_signal], 0.99)))


def field_free_cases(data: Path, split: str) -> Iterator[Case]:
    """Yield each volume that has no field: as it is, under three strong fields and a faint one."""
    measured_fields = [
        (stem_of(path), measured_log_field(torch.from_numpy(read_scan(path).data.copy())))
        for path in real_paths(data, "fields", split)
    ]
    for number, volume in enumerate(_field_free_volumes(data, split)):
        rng = RandomState([11, split == "test", number])
        clean, spacing = volume.image, voxel_sizes(volume.affine)
        tissue_brightness = float(clean.square().sum() / clean.sum())  # Air hardly counts in it.
        region = clean > 0.15 * tissue_brightness

        first_coil, second_coil = (
            random_field(
                "coil", clean.shape, rng, strength=STRONG_FIELD, mask=region, spacing=spacing
            )
            for _ in range(2)
        )
        measured_name, pattern = measured_fields[number % len(measured_fields)]
        pattern = stretched_over(pattern, region)
        measured = ((pattern - pattern[region].mean()) * STRONG_FIELD / pattern[region].std()).exp()
        for name, metric, field in (
            ("none", "invented_real", torch.ones_like(clean)),
            ("coil 1", "strong_field", first_coil),
            ("coil 2", "strong_field", second_coil),
            (measured_name, "strong_field", measured),
            ("faint", "faint_field", first_coil ** (_FAINT_FIELD / STRONG_FIELD)),
        ):
            yield known_field_case(
                volume.name,
                name,
                metrics=[metric],
                image=simulate_scan(clean, field, volume.noise, rng),
                affine=volume.affine,
                field=field,
                region=region,
            )


def two_contrast_cases(data: Path, split: str) -> Iterator[Case]:
    """Yield two contrasts of one excitation twice, with a coil's field added to each in turn."""
    for number, path in enumerate(real_paths(data, "twins", split)):
        first, second, affine = read_two_contrasts(path)
        both_have_signal = otsu_mask(first, 4) & otsu_mask(second, 4)
        for order, (baseline, target) in enumerate([(first, second), (second, first)]):
            yield added_field_case(
                stem_of(path),
                f"order {order}",
                metric="two_contrasts",
                baseline=baseline,
                target=target,
                affine=affine,
                region=both_have_signal,
                rng=RandomState([12, split == "test", number, order]),
            )

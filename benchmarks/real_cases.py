"""Tests whose anatomy is real and whose truth is known, from ``DATA/real``.

The split is by person, and is the one in PairFit's training config. Whoever is listed there, for
training or for validation, gives the ``dev`` cases. Everyone else gives the ``test`` cases.
"""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from cases import Case, added_case, known_case
from numpy.random import RandomState
from torch import Tensor

from mbfc import bundles
from mbfc.io.formats.names import stem_of
from mbfc.io.geometry import voxel_sizes
from mbfc.io.read_write import read_scan
from mbfc.numerics.masks import otsu_mask, quantile
from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.simulation.fields import random_field
from mbfc.simulation.measured import measured_log_field, stretched_over
from mbfc.simulation.synthesis import add_rician_noise

_COIL = 0.28  # S.d. of the log of an added field.
_FAINT = 0.06  # About what anatomy alone can suggest.
_COLUMNS = {"none": "real_harm", "faint": "real_faint"}
_HOUNSFIELD = (-1000, -700, -200, -70, 10, 80, 250, 700)
_SHADES = {
    "t1w": (0, 0.05, 0.9, 1, 0.42, 0.45, 0.7, 0.1),
    "t2fs": (0, 0.05, 0.2, 0.25, 0.7, 0.55, 0.3, 0.05),
}


def files_of(data: Path, folder: str, split: str) -> list[Path]:
    """Return the volumes of one folder of ``DATA/real`` that belong to a split."""
    config = json.loads(Path(bundles.root("pairfit"), "configs", "train.json").read_text("utf-8"))
    trained, chosen = tuple(config["train_people"]), tuple(config["val_people"])
    paths = [p for p in sorted((data / "real" / folder).glob("*.nii.gz")) if "labels" not in p.name]
    if split == "test":
        return [path for path in paths if not path.name.startswith(trained + chosen)]
    return [path for path in paths if path.name.startswith(trained + chosen)]


def shaded_ct(hounsfield: Tensor, contrast: str) -> Tensor:
    """Give a CT the shades of a T1-weighted or a fat-suppressed T2-weighted scan."""
    return torch.from_numpy(np.interp(hounsfield.numpy(), _HOUNSFIELD, _SHADES[contrast])).float()


def _twins(path: Path) -> tuple[Tensor, Tensor, Tensor, np.ndarray]:
    """Return both contrasts, where both have signal, and the affine."""
    scan = read_scan(path)
    first, second = torch.from_numpy(scan.series.copy()).unbind(-1)
    return first, second, otsu_mask(first, 4) & otsu_mask(second, 4), scan.grid


def _even_volumes(data: Path, split: str) -> Iterator[tuple[str, Tensor, float, np.ndarray]]:
    """Yield a name, a volume with no field, the noise to add to it, and its affine."""
    for path in files_of(data, "even", split):
        scan = read_scan(path)
        if not stem_of(path).endswith("_ct"):
            yield stem_of(path), torch.from_numpy(scan.data.copy()), 0.0, scan.grid
            continue
        for contrast in _SHADES:
            shaded = shaded_ct(torch.from_numpy(scan.data), contrast)
            yield f"{stem_of(path)} {contrast}", shaded, 0.015, scan.grid
    for path in files_of(data, "twins", split):  # The field cancels in a map of the decay rate.
        if path.name.startswith(("knee", "prostate")):
            first, second, _, affine = _twins(path)
            signal = otsu_mask(gaussian_smooth(first, [1.0, 1.0, 0.3]), 5) & (second > 0)
            rate = ((first + 1e-3) / (second + 1e-3)).log() * signal
            top = float(quantile(rate[signal], 0.99))
            yield f"{stem_of(path)} rate", rate.clamp(0, top), 0.0, affine


def even_cases(data: Path, split: str) -> Iterator[Case]:
    """Real harm and real error: even volumes as they are, and times a known field."""
    measured = [
        (stem_of(path), measured_log_field(torch.from_numpy(read_scan(path).data.copy())))
        for path in files_of(data, "fields", split)
    ]
    for number, (name, clean, noise, affine) in enumerate(_even_volumes(data, split)):
        rng, sizes = RandomState([11, split == "test", number]), voxel_sizes(affine)
        inside = clean > 0.15 * float(clean.square().sum() / clean.sum())
        fields = {"none": torch.ones_like(clean)}
        for draw in ("coil 1", "coil 2"):
            fields[draw] = random_field(
                "coil", clean.shape, rng, strength=_COIL, mask=inside, spacing=sizes
            )
        source, pattern = measured[number % len(measured)]
        pattern = stretched_over(pattern, inside)
        fields[source] = ((pattern - pattern[inside].mean()) * _COIL / pattern[inside].std()).exp()
        fields["faint"] = fields["coil 1"] ** (_FAINT / _COIL)
        for kind, field in fields.items():
            image = 1000 * add_rician_noise(clean * field, noise, rng)
            column = _COLUMNS.get(kind, "real_error")
            yield known_case(name, kind, [column], image, affine, field, inside)


def twin_cases(data: Path, split: str) -> Iterator[Case]:
    """Two contrasts of one excitation. Each in turn is also multiplied by a coil's field."""
    for number, path in enumerate(files_of(data, "twins", split)):
        first, second, inside, affine = _twins(path)
        for turn, (plain, shaded) in enumerate([(first, second), (second, first)]):
            rng = RandomState([12, split == "test", number, turn])
            yield added_case(
                stem_of(path), f"twin {turn}", "twins", plain, shaded, affine, inside, rng
            )

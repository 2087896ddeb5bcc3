"""Real scans, whose own field is unknown: raw heads, other anatomy, and a uniform phantom."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from numpy.random import RandomState
from scipy import ndimage
from torch import Tensor

from benchmarks.cases.base import Case, Estimator, added_field_case, read_volume
from mbfc.evaluation import cjv, cv
from mbfc.io.discovery.folder_survey import scans_in
from mbfc.io.formats.names import stem_of
from mbfc.numerics.grids import Grid
from mbfc.numerics.masks import otsu_mask

_CORTEX, _WHITE_MATTER = 2, 3  # Labels of IXI's tissue maps, which are model-labelled.
_VOXELS_ACROSS = 128  # Finer scans are averaged to about this, to keep ANTs' runs short.

# In development, necks, faces and slabs of IXI's heads stand in for other anatomy.
_DEV_CROPS = (
    np.s_[:],
    np.s_[:, :45],
    np.s_[:45],
    np.s_[:, 20:36],
    np.s_[..., 38:52],
    np.s_[:, 60:],
)


def ixi_paths(data: Path, split: str) -> list[Path]:
    """Return IXI's raw T1-weighted heads of a split."""
    return scans_in(data / "ixi" / ("test" if split == "test" else "val"))


def ixi_tissues(path: Path) -> tuple[Tensor, Tensor]:
    """Return the masks of an IXI head's cortex and white matter."""
    labels, _ = read_volume(path.with_name(path.name.replace("T1w", "tissue")))
    return labels == _CORTEX, labels == _WHITE_MATTER


def ixi_cases(data: Path, split: str) -> Iterator[Case]:
    """Yield raw heads, scored by how even their cortex and white matter become."""
    for path in ixi_paths(data, split):
        yield _ixi_case(path)


def _ixi_case(path: Path) -> Case:
    image, affine = read_volume(path)
    cortex, white = ixi_tissues(path)

    def score(estimate: Estimator) -> dict[str, float]:
        corrected = image / estimate(image, affine, None)
        return {"cjv": cjv(corrected, cortex, white), "cv": 100 * cv(corrected, white)}

    return Case(stem_of(path), "raw", score)


def added_field_cases(data: Path, split: str) -> Iterator[Case]:
    """Yield real scans of any anatomy, as they are and times a coil's field."""
    if split == "test":
        paths = scans_in(data / "scans")
    else:
        paths = ixi_paths(data, split)[: len(_DEV_CROPS)]
    for number, path in enumerate(paths):
        image, affine = read_volume(path)
        if split == "dev":
            image = image[_DEV_CROPS[number]]
        image, affine = _coarsen(image, affine)
        yield added_field_case(
            stem_of(path),
            "added coil",
            metric="added_field",
            baseline=image,
            target=image,
            affine=affine,
            region=otsu_mask(image, classes=3),
            rng=RandomState([7, number]),
        )


def _coarsen(image: Tensor, affine: np.ndarray) -> tuple[Tensor, np.ndarray]:
    factors = [max(1, round(length / _VOXELS_ACROSS)) for length in image.shape]
    size = [length // factor for length, factor in zip(image.shape, factors, strict=True)]
    return Grid.centred(image.shape, size, factors).sample(image), affine @ np.diag([*factors, 1])


def phantom_cases(data: Path, split: str) -> Iterator[Case]:
    """Yield a uniform phantom in a 32-channel coil, scored without and with a mask."""
    if split != "test":
        return
    image, affine = read_volume(data / "scans" / "phantom_epi_32ch.nii.gz")
    without_specks = ndimage.binary_opening(otsu_mask(image, 5).numpy(), iterations=2)
    solid = ndimage.binary_fill_holes(without_specks)
    interior = torch.from_numpy(ndimage.binary_erosion(solid, iterations=3))

    def score(estimate: Estimator) -> dict[str, float]:
        unmasked = image / estimate(image, affine, None)
        masked = image / estimate(image, affine, torch.from_numpy(solid))
        return {
            "phantom": 100 * cv(unmasked, interior),
            "phantom_masked": 100 * cv(masked, interior),
        }

    yield Case("phantom_epi_32ch", "uniform", score)

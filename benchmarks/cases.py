"""The test cases by which methods are compared, built from a data folder.

``dev`` cases use only the training heads and the IXI validation scans. ``test`` cases use the test
heads, the IXI test scans and the real scans, and add field families that no method was tuned on.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor

from mbfc.correction.scans import reference_of
from mbfc.evaluation import cjv, cv, field_error
from mbfc.io.discovery.folder_survey import scans_in
from mbfc.io.formats.names import stem_of
from mbfc.io.geometry import voxel_sizes
from mbfc.io.read_write import read_scan
from mbfc.numerics.grids import Grid
from mbfc.numerics.masks import otsu_mask
from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.simulation.fields import random_field
from mbfc.simulation.synthesis import (
    add_rician_noise,
    noise_reference,
    tissue_classes,
    tissue_intensities,
)

CONTRASTS = ("t1w", "t2w", "pd", "flair")
FIELDS = {"none": None, "mild": ("brainweb", 0.4), "array": ("coil", 0.25), "7t": ("7t", 0.25)}
UNSEEN_FIELDS = ("decay", "waves")

# Takes an image, its affine and perhaps a mask, and returns the field.
Estimator = Callable[[Tensor, np.ndarray, Tensor | None], Tensor]


@dataclass(frozen=True)
class Case:
    """One subject of one test. ``score`` runs an estimator, and returns figures by column."""

    subject: str
    name: str
    score: Callable[[Estimator], dict[str, float]]


@dataclass(frozen=True)
class Head:
    """A label head at 2 mm."""

    name: str
    fractions: Tensor
    affine: np.ndarray

    @classmethod
    def read(cls, path: Path) -> "Head":
        """Average a 1 mm label map into the share of each tissue."""
        scan = read_scan(path)
        classes = tissue_classes(torch.from_numpy(scan.data.copy()))
        grid = Grid.centred(classes.shape, [n // 2 for n in classes.shape], [2.0] * 3)
        fractions = torch.stack([grid.sample((classes == c).float()) for c in range(14)], -1)
        return cls(stem_of(path), fractions, scan.grid @ np.diag([2.0, 2, 2, 1]))

    @property
    def brain(self) -> Tensor:
        """Grey and white matter."""
        return self.fractions[..., 2:6].sum(-1) > 0.5

    def clean(self, contrast: str, rng: RandomState) -> tuple[Tensor, float]:
        """Return an even scan with no noise, and the brightness that noise is a share of."""
        shades = tissue_intensities(contrast, rng, jitter=0.03)
        return self.fractions @ shades, noise_reference(shades)

    def field(self, family: str, rng: RandomState) -> Tensor:
        """Return a field whose strength is set in the brain, around the whole head."""
        head = self.fractions[..., 0] < 0.5
        if family in UNSEEN_FIELDS:
            return scaled_field(_unseen(family, head.shape, rng), self.brain, 0.2)
        if (spec := FIELDS[family]) is None:
            return torch.ones(head.shape)
        region = self.brain if family == "mild" else head
        field = random_field(spec[0], head.shape, rng, strength=spec[1], mask=region)
        return field if family == "mild" else scaled_field(field.log(), self.brain, spec[1])


def scaled_field(pattern: Tensor, where: Tensor, strength: float) -> Tensor:
    """Return the field whose logarithm is ``pattern``, with that s.d. in ``where``."""
    inside = pattern[where]
    return ((pattern - inside.mean()) * strength / inside.std()).clamp(-3, 3).exp()


def _unseen(family: str, shape: torch.Size, rng: RandomState) -> Tensor:
    points = torch.stack(
        torch.meshgrid([torch.linspace(-1, 1, n) for n in shape], indexing="ij"), -1
    )
    directions = torch.from_numpy(rng.standard_normal((3, 3))).float()
    directions /= directions.norm(dim=0)
    if family == "decay":  # Falls off with the distance from a point outside.
        return -(0.2 + (points - 1.3 * directions[:, 0]).square().sum(-1)).log()
    phases = torch.from_numpy(rng.uniform(0, 2 * np.pi, 3)).float()
    return (3 * points @ directions + phases).sin().sum(-1)


def head_paths(data: Path, split: str) -> list[Path]:
    """Return the label maps of a split."""
    paths = scans_in(data / "heads" / ("test" if split == "test" else "train"), tag="labels")
    return paths if split == "test" else paths[::10]  # As split_heads holds them out.


def head_cases(data: Path, split: str) -> Iterator[Case]:
    """Known fields, even images and bright lesions."""
    for number, head in enumerate(map(Head.read, head_paths(data, split))):
        for index, contrast in enumerate(CONTRASTS):
            rng = RandomState([split == "test", number, index])
            clean, bright = head.clean(contrast, rng)
            # Over two heads, every contrast meets every family once.
            families = list(FIELDS)[(number + index) % 2 :: 2]
            if split == "test" and (number + index) % 2:
                families.append(UNSEEN_FIELDS[index // 2])
            for family in families:
                field = head.field(family, rng)
                image = 1000 * add_rician_noise(clean * field, 0.02 * bright, rng)
                columns = ["known", "harm"] if family == "none" else ["known"]
                columns = ["unseen"] if family in UNSEEN_FIELDS else columns
                name = f"{contrast} {family}"
                yield known_case(head.name, name, columns, image, head.affine, field, head.brain)
            if index == number % 4:
                yield _lesion(head, contrast, clean, bright, rng)


def known_case(
    subject: str,
    name: str,
    columns: Sequence[str],
    image: Tensor,
    affine: np.ndarray,
    field: Tensor,
    inside: Tensor,
) -> Case:
    """Score the error of the field, where it is known."""

    def score(estimate: Estimator) -> dict[str, float]:
        error = field_error(estimate(image, affine, None), field, inside)
        return dict.fromkeys(columns, 100 * error)

    return Case(subject, name, score)


def _lesion(head: Head, contrast: str, clean: Tensor, bright: float, rng: RandomState) -> Case:
    """A ball of 5 % of the brain, 1.5 times as bright as white matter, under a mild field."""
    white, where = head.fractions[..., 3] > 0.9, head.brain.nonzero().float()
    centre = where.mean(0) + torch.tensor([rng.choice([-13.0, 13.0]), rng.uniform(-12, 12), 8])
    index = torch.stack(torch.meshgrid([torch.arange(n) for n in white.shape], indexing="ij"), -1)
    distance = (index - centre).norm(dim=-1)
    ball = distance < (0.05 * len(where) * 3 / (4 * np.pi)) ** (1 / 3)
    clean = clean.lerp(1.5 * clean[white].median(), gaussian_smooth(ball.float(), [0.7] * 3))
    field = head.field("mild", rng)
    image = 1000 * add_rician_noise(clean * field, 0.02 * bright, rng)

    def contrast_in(values: Tensor) -> float:
        return float(values[ball].mean() / values[white & ~ball].mean())

    def score(estimate: Estimator) -> dict[str, float]:
        found = contrast_in(image / estimate(image, head.affine, None))
        return {"lesion": 100 * abs(found / contrast_in(image / field) - 1)}

    return Case(head.name, f"{contrast} lesion", score)


def volume_of(path: Path) -> tuple[Tensor, np.ndarray]:
    """Return a file's reference volume and affine."""
    scan = read_scan(path)
    return torch.from_numpy(reference_of(scan)).contiguous(), scan.grid


def ixi_cases(data: Path, split: str) -> Iterator[Case]:
    """Raw heads, scored in model-labelled cortex and white matter."""
    for path in scans_in(data / "ixi" / ("test" if split == "test" else "val")):
        image, affine = volume_of(path)
        tissue, _ = volume_of(path.with_name(path.name.replace("T1w", "tissue")))

        def score(
            estimate: Estimator,
            image: Tensor = image,
            affine: np.ndarray = affine,
            tissue: Tensor = tissue,
        ) -> dict[str, float]:
            corrected = image / estimate(image, affine, None)
            return {
                "cjv": cjv(corrected, tissue == 2, tissue == 3),
                "cv": 100 * cv(corrected, tissue == 3),
            }

        yield Case(stem_of(path), "raw", score)


def anatomy_cases(data: Path, split: str) -> Iterator[Case]:
    """A coil's field added to real scans. Finer scans are first averaged to 128 voxels across."""
    paths = scans_in(data / "scans") if split == "test" else scans_in(data / "ixi" / "val")[:6]
    for number, path in enumerate(paths):
        image, affine = volume_of(path)
        if split == "dev":  # Necks, faces and thick slices stand in for other anatomy.
            image = [
                image,
                image[:, :45],
                image[:45],
                image[:, 20:36],
                image[..., 38:52],
                image[:, 60:],
            ][number]
        factors = [max(1, round(n / 128)) for n in image.shape]
        size = [n // f for n, f in zip(image.shape, factors, strict=True)]
        image = Grid.centred(image.shape, size, factors).sample(image)
        affine, inside = affine @ np.diag([*factors, 1]), otsu_mask(image, classes=3)
        rng = RandomState([7, number])
        yield added_case(stem_of(path), "added coil", "anatomy", image, image, affine, inside, rng)


def added_case(
    subject: str,
    name: str,
    column: str,
    plain: Tensor,
    shaded: Tensor,
    affine: np.ndarray,
    inside: Tensor,
    rng: RandomState,
) -> Case:
    """Two scans share an unknown field. Add a coil's to one, and score what is left of that."""
    field = random_field(
        "coil", plain.shape, rng, strength=0.28, mask=inside, spacing=voxel_sizes(affine)
    )

    def score(estimate: Estimator) -> dict[str, float]:
        found = estimate(shaded * field, affine, None) / estimate(plain, affine, None)
        return {column: 100 * field_error(found, field, inside)}

    return Case(subject, name, score)


def phantom_cases(data: Path, split: str) -> Iterator[Case]:
    """A uniform phantom in a 32-channel coil, with and without a mask."""
    from scipy import ndimage

    if split == "test":
        image, affine = volume_of(data / "scans" / "phantom_epi_32ch.nii.gz")
        solid = ndimage.binary_fill_holes(
            ndimage.binary_opening(otsu_mask(image, 5).numpy(), iterations=2)
        )
        mask, inside = (
            torch.from_numpy(solid),
            torch.from_numpy(ndimage.binary_erosion(solid, iterations=3)),
        )

        def score(estimate: Estimator) -> dict[str, float]:
            given = {"phantom": None, "phantom_masked": mask}
            return {
                k: 100 * cv(image / estimate(image, affine, m), inside) for k, m in given.items()
            }

        yield Case("phantom_epi_32ch", "uniform", score)

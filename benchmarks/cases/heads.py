"""Heads that are simulated from label maps, so that their true field is known."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor

from benchmarks.cases.base import (
    Case,
    Estimator,
    known_field_case,
    scaled_field,
    simulate_scan,
    unit_coordinates,
)
from mbfc.io.discovery.folder_survey import scans_in
from mbfc.io.formats.names import stem_of
from mbfc.io.read_write import read_scan
from mbfc.numerics.grids import Grid
from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.simulation.fields import random_field
from mbfc.simulation.synthesis import TISSUES, noise_reference, tissue_classes, tissue_intensities

CONTRASTS = ("t1w", "t2w", "pd", "flair")
FIELD_FAMILIES = ("none", "mild", "array", "7t")
UNFAMILIAR_FAMILIES = ("decay", "waves")  # No method was trained or tuned on these.
NOISE = 0.02  # As a share of the brightest brain tissue.

_GREY_AND_WHITE = slice(TISSUES.index("grey"), TISSUES.index("mixed") + 1)
_LESION_VOLUME = 0.05  # As a share of the brain.
_LESION_CONTRAST = 1.5  # Against white matter.


@dataclass(frozen=True)
class Head:
    """A head at 2 mm. ``fractions`` is ``(I, J, K, tissues)``: each voxel's share of each."""

    name: str
    fractions: Tensor
    affine: np.ndarray

    @classmethod
    def read(cls, path: Path) -> "Head":
        """Read a label map of 1 mm, and average it to 2 mm."""
        scan = read_scan(path)
        classes = tissue_classes(torch.from_numpy(scan.data.copy()))
        grid = Grid.centred(classes.shape, [length // 2 for length in classes.shape], [2.0] * 3)
        fractions = [grid.sample((classes == index).float()) for index in range(len(TISSUES))]
        return cls(stem_of(path), torch.stack(fractions, -1), scan.grid @ np.diag([2.0, 2, 2, 1]))

    @property
    def brain(self) -> Tensor:
        """The mask of grey and white matter."""
        return self.fractions[..., _GREY_AND_WHITE].sum(-1) > 0.5

    def pure(self, tissue: str) -> Tensor:
        """Return the mask of voxels that hold little but this tissue."""
        return self.fractions[..., TISSUES.index(tissue)] > 0.9

    def clean(self, contrast: str, rng: RandomState) -> tuple[Tensor, float]:
        """Return a scan with no field or noise, and the brightness that noise is a share of."""
        intensities = tissue_intensities(contrast, rng, jitter=0.03)
        return self.fractions @ intensities, noise_reference(intensities)

    def field(self, family: str, rng: RandomState) -> Tensor:
        """Draw a field whose strength is set in the brain."""
        shape = self.fractions.shape[:-1]
        if family == "none":
            return torch.ones(shape)
        if family == "mild":
            return random_field("brainweb", shape, rng, strength=0.4, mask=self.brain)
        if family in UNFAMILIAR_FAMILIES:
            return scaled_field(_unfamiliar_pattern(family, shape, rng), self.brain, 0.2)
        whole_head = self.fractions[..., TISSUES.index("background")] < 0.5  # Coils lie around it.
        kind = {"array": "coil", "7t": "7t"}[family]
        field = random_field(kind, shape, rng, strength=0.25, mask=whole_head)
        return scaled_field(field.log(), self.brain, 0.25)


def _unfamiliar_pattern(family: str, shape: torch.Size, rng: RandomState) -> Tensor:
    """Draw a decay with the distance from a point outside, or three crossing waves."""
    points = torch.stack(unit_coordinates(shape), -1)
    directions = torch.from_numpy(rng.standard_normal((3, 3))).float()
    directions /= directions.norm(dim=0)
    if family == "decay":
        squared_distance = (points - 1.3 * directions[:, 0]).square().sum(-1)
        return -(0.2 + squared_distance).log()
    phases = torch.from_numpy(rng.uniform(0, 2 * np.pi, 3)).float()
    return (3 * points @ directions + phases).sin().sum(-1)


def head_paths(data: Path, split: str) -> list[Path]:
    """Return the label maps of a split."""
    if split == "test":
        return scans_in(data / "heads" / "test", tag="labels")
    # Every tenth head is what mbfc.training.split_heads holds out for validation.
    return scans_in(data / "heads" / "train", tag="labels")[::10]


def head_cases(data: Path, split: str) -> Iterator[Case]:
    """Yield each head in four contrasts under known fields, and once with a bright lesion."""
    for head_number, path in enumerate(head_paths(data, split)):
        head = Head.read(path)
        for contrast_number, contrast in enumerate(CONTRASTS):
            rng = RandomState([split == "test", head_number, contrast_number])
            clean, brightness = head.clean(contrast, rng)
            for family in _families_for(head_number, contrast_number, split):
                field = head.field(family, rng)
                yield known_field_case(
                    head.name,
                    f"{contrast} {family}",
                    metrics=_metrics_for(family),
                    image=simulate_scan(clean, field, NOISE * brightness, rng),
                    affine=head.affine,
                    field=field,
                    region=head.brain,
                )
            if contrast_number == head_number % len(CONTRASTS):
                yield _lesion_case(head, contrast, clean, brightness, rng)


def _families_for(head_number: int, contrast_number: int, split: str) -> list[str]:
    """Choose half of the families, so that over two heads every contrast meets each once."""
    parity = (head_number + contrast_number) % 2
    families = list(FIELD_FAMILIES[parity::2])
    if split == "test" and parity == 1:
        families.append(UNFAMILIAR_FAMILIES[contrast_number // 2])
    return families


def _metrics_for(family: str) -> list[str]:
    if family in UNFAMILIAR_FAMILIES:
        return ["unfamiliar_field"]
    if family == "none":
        return ["known_field", "invented_simulated"]
    return ["known_field"]


def _lesion_case(
    head: Head, contrast: str, clean: Tensor, brightness: float, rng: RandomState
) -> Case:
    """Put a bright ball into one hemisphere, and score the change in its contrast, in %."""
    brain_voxels = head.brain.nonzero().float()
    offset = torch.tensor([rng.choice([-13.0, 13.0]), rng.uniform(-12, 12), 8])  # In voxels.
    centre = brain_voxels.mean(0) + offset
    radius = (_LESION_VOLUME * len(brain_voxels) * 3 / (4 * np.pi)) ** (1 / 3)
    indices = torch.meshgrid([torch.arange(length) for length in clean.shape], indexing="ij")
    lesion = (torch.stack(indices, -1) - centre).norm(dim=-1) < radius

    white = head.pure("white")
    soft_lesion = gaussian_smooth(lesion.float(), [0.7] * 3)
    clean = clean.lerp(_LESION_CONTRAST * clean[white].median(), soft_lesion)
    field = head.field("mild", rng)
    image = simulate_scan(clean, field, NOISE * brightness, rng)

    def lesion_contrast(volume: Tensor) -> float:
        return float(volume[lesion].mean() / volume[white & ~lesion].mean())

    def score(estimate: Estimator) -> dict[str, float]:
        corrected = image / estimate(image, head.affine, None)
        kept = lesion_contrast(corrected) / lesion_contrast(image / field)
        return {"lesion": 100 * abs(kept - 1)}

    return Case(head.name, f"{contrast} lesion", score)

"""Simulated anatomy with no field: painted label maps, heads with lesions, and generated bodies."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor

from mbfc.numerics.grids import Grid
from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.simulation.fields import log_uniform
from mbfc.simulation.synthesis import CONTRASTS, TISSUES, tissue_intensities
from mbfc.training.default_method.textures import add_texture, smooth_noise

GREY, WHITE, LESION = 1, 2, 3  # The values of an example's ``tissue``.
_TISSUE_OF_CLASS = {"grey": GREY, "white": WHITE, "deep grey": GREY, "mixed": WHITE}
# The labels of a generated body. Those below the fascia's are marbled tissues.
_FASCIA, _FIRST_ORGAN, _FIRST_RIM = 5, 6, 201


def brightness(image: Tensor) -> float:
    """Return the mean brightness of an object on a dark background."""
    return float(image.square().sum() / image.sum().clamp(min=1e-12))


def paint(labels: Tensor, shades: Tensor, view: Grid) -> tuple[Tensor, Tensor]:
    """Return a view of the shaded labels, with partial volume, and the labels in that view."""
    factors = [min(round(step), 2) for step in view.step]
    finer = Grid(
        view.native,
        tuple(count * factor for count, factor in zip(view.size, factors, strict=True)),
        tuple(step / factor for step, factor in zip(view.step, factors, strict=True)),
        view.centre,
    )
    fine_image = torch.from_numpy(shades.numpy()[_nearest_labels(labels, finer).numpy()])
    image = Grid.stretched(finer.size, view.size).sample(fine_image)
    return image, _nearest_labels(labels, view)


def _nearest_labels(labels: Tensor, grid: Grid) -> Tensor:
    for axis in range(3):
        nearest = torch.from_numpy(grid.positions(axis)).round().clamp(0, grid.native[axis] - 1)
        labels = labels.index_select(axis, nearest.long())
    return labels


def random_shades(count: int, rng: RandomState) -> Tensor:
    """Return a shade per label, with 0 for the first. Many labels share a few tissues."""
    palette = rng.uniform(0.2, 1, rng.randint(2, 7)) ** rng.uniform(1, 2)
    shades = rng.choice(palette, count) * rng.lognormal(0, rng.choice([0, 0.03, 0.1, 0.25]), count)
    return torch.tensor([0.0, *shades[1:]], dtype=torch.float32)


def random_head(
    classes: Tensor, view: Grid, spacing: Sequence[float], rng: RandomState, *, flat: bool
) -> tuple[Tensor, Tensor]:
    """Return a head in any contrast, and its ``tissue``. A ``flat`` one has little texture."""
    shades = _head_shades(rng, flat=flat)
    image, labels = paint(classes, shades, view)
    tissue_of_class = torch.tensor([_TISSUE_OF_CLASS.get(name, 0) for name in TISSUES]).byte()
    tissue = tissue_of_class[labels.int()]
    if not flat or rng.rand() < 0.25:
        amount = rng.uniform(0.002, 0.012) if flat else log_uniform(rng, 0.015, 0.08)
        image = add_texture(image, labels, spacing, rng, amount)
    if rng.rand() < 0.25 and (tissue == WHITE).any():
        share = _lesion_share(tissue, spacing, rng)
        gain = rng.uniform(1.2, 1.8) ** rng.choice([1, 1, -1])
        underneath = image if rng.rand() < 0.4 else shades[TISSUES.index("white")]
        image = image.lerp(gain * underneath, share)
        tissue[share > 0.5] = LESION
    if rng.rand() < 0.5:
        image = gaussian_smooth(image, [rng.uniform(0.3, 0.5 if flat else 0.9)] * 3)
    return image, tissue


def _head_shades(rng: RandomState, *, flat: bool) -> Tensor:
    shades = tissue_intensities(rng.choice(CONTRASTS), rng, jitter=rng.uniform(0.02, 0.12))
    csf, grey, white, deep, mixed = map(TISSUES.index, ("csf", *_TISSUE_OF_CLASS))
    if rng.rand() < (0.05 if flat else 0.4):  # As in diffusion: fluid stands out from all else.
        shades[grey:] = torch.from_numpy(rng.uniform(0.02, 0.3, len(shades) - grey))
        shades[grey : mixed + 1] = 0.5 * torch.from_numpy(rng.lognormal(0, 0.12, 4))
        shades[csf] = rng.choice([0.1, 1.2, 1.8])
    if rng.rand() < 0.3:
        shades[deep], shades[mixed] = shades[grey], shades[white]
    return shades


def _lesion_share(tissue: Tensor, spacing: Sequence[float], rng: RandomState) -> Tensor:
    """Draw a ball around a voxel of white matter, cut to the brain. Return its share of a voxel."""
    white_voxels = (tissue == WHITE).nonzero()
    centre = white_voxels[rng.randint(len(white_voxels))]
    offsets_mm = [(torch.arange(tissue.shape[a]) - centre[a]) * spacing[a] for a in range(3)]
    distance_mm = torch.stack(torch.meshgrid(offsets_mm, indexing="ij")).square().sum(0).sqrt()
    radius_mm, edge_mm = rng.uniform(15, 33), rng.uniform(0.4, 2.5)
    brain = gaussian_smooth((tissue > 0).float(), [1.0] * 3).mul(1.5).clamp(max=1)
    return ((radius_mm - distance_mm) / edge_mm).sigmoid() * brain


def random_body(shape: Sequence[int], spacing: Sequence[float], rng: RandomState) -> Tensor:
    """Draw the labels of a trunk, a limb or an organ: marbled tissues, inclusions and a rim."""
    sides = np.multiply(shape, spacing)
    side, is_longest = float(np.median(sides)), sides == sides.max()
    coordinates = [
        (torch.arange(length) + 0.5).view(-1, *[1] * (2 - axis)) * 2 / length - 1
        for axis, length in enumerate(shape)
    ]

    def noise(width: float) -> Tensor:
        elongation = np.where(is_longest, rng.choice([1, 1, 4]), 1)  # As of muscle fibres.
        return smooth_noise(shape, rng, (width * side * elongation / spacing).tolist())[0]

    def squared_radius(centre: np.ndarray, radii: np.ndarray) -> Tensor:
        x, y, z = (((coordinates[a] - centre[a]) / radii[a]) ** 2 for a in range(3))
        return x + y + z

    radii = rng.uniform(0.7, 1.05, 3) * rng.choice([1, 1, 1, 1.6])
    runs_out_of_view = (sides < 0.4 * side) | (is_longest & (rng.rand() < 0.6))
    radii[runs_out_of_view] = 9
    radius = squared_radius(rng.normal(0, 0.05, 3), radii) ** 0.5
    radius = radius + rng.uniform(0.01, 0.09) * noise(rng.uniform(0.1, 0.3))

    marble = noise(log_uniform(rng, 0.015, 0.08))
    marble = marble + rng.uniform(0, 2) * noise(rng.uniform(0.06, 0.2))
    marble = marble + rng.uniform(-1, 4) * (0.6 - radius)
    thresholds = torch.from_numpy(np.sort(rng.normal(-0.3, 1.2, rng.randint(4)))).float()
    labels = (torch.bucketize(marble, thresholds) + 1).byte()
    if rng.rand() < 0.3:
        labels[noise(0.08).abs() < rng.uniform(0.04, 0.12)] = _FASCIA

    for organ in range(rng.randint(int(6 * sides.max() / side))):
        centre, organ_radii = rng.uniform(-0.8, 0.8, 3), rng.uniform(0.1, 0.5, 3) * side / sides
        inside = squared_radius(centre, organ_radii) < 1 + 0.1 * marble
        labels.masked_fill_(inside, min(_FIRST_ORGAN + organ, _FIRST_RIM - 1))
    for layer, inner_radius in enumerate(np.sort(rng.uniform(0.72, 1, rng.randint(4)))):
        labels.masked_fill_(radius > inner_radius, _FIRST_RIM + layer)
    return labels * (radius < 1)

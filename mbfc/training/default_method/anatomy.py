"""Volumes with no field: painted label maps, generated bodies, CT, and quantitative maps."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor

from mbfc.numerics.grids import Grid
from mbfc.numerics.masks import quantile
from mbfc.numerics.separable import contract
from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.simulation.fields import log_uniform
from mbfc.simulation.synthesis import CONTRASTS, TISSUES, tissue_intensities

GREY, WHITE, LESION = 1, 2, 3
# Air, lung, both ends of fat, water, both ends of soft tissue, marrow, and dense bone.
_HOUNSFIELD = (-1000, -750, -170, -60, 5, 35, 85, 250, 750)
_KINDS_OF_TISSUE = 3  # That vary independently within one volume.


def brightness(image: Tensor) -> float:
    """Return the mean brightness of an object on a dark background."""
    return float(image.square().sum() / image.sum().clamp(min=1e-12))


def pattern(
    shape: Sequence[int], rng: RandomState, widths: Sequence[float], count: int = 1
) -> Tensor:
    """Draw ``count`` Gaussian random fields of unit variance, blurred over so many voxels."""
    roots = []
    for n, width in zip(shape, widths, strict=True):
        width = max(width, 0.6)
        nodes = torch.arange(-2 * width, n + 3 * width, 1.4 * width)
        root = (-0.5 * ((torch.arange(n)[:, None] - nodes) / width) ** 2).exp()
        roots.append(root / root.norm(dim=1, keepdim=True))
    generator = torch.Generator().manual_seed(int(rng.randint(2**31)))
    return contract(torch.randn(count, *(r.shape[1] for r in roots), generator=generator), roots)


def varied(
    image: Tensor, labels: Tensor, spacing: Sequence[float], rng: RandomState, amount: float
) -> Tensor:
    """Give each tissue texture and slow gradients. Unlike a field, these stop at its borders."""
    side = float(np.median(np.multiply(image.shape, spacing)))
    kinds = torch.from_numpy(rng.randint(_KINDS_OF_TISSUE, size=int(labels.max()) + 1))[
        labels.long()
    ]
    change = torch.zeros_like(image)
    for share, shared in ((0.012, 0.5), (0.035, 0.5), (0.08, 0.3), (0.22, 0.0)):
        widths = [share * side * rng.lognormal(0, 0.3) / s for s in spacing]
        each = pattern(image.shape, rng, widths, _KINDS_OF_TISSUE + 1)
        each = (
            each[1:] * torch.from_numpy(rng.uniform(0.3, 1.2, (_KINDS_OF_TISSUE, 1, 1, 1))).float()
            + shared * each[0]
        )
        change += rng.uniform(0.3, 1) * (0.6 if share > 0.2 else 1) * each.gather(0, kinds[None])[0]
    if rng.rand() < 0.4:  # Many tissues change with depth.
        depth = gaussian_smooth((labels > 0).float(), [0.07 * side / s for s in spacing])
        change += torch.from_numpy(rng.normal(0, 2, _KINDS_OF_TISSUE)).float()[kinds] * (1 - depth)
    return image * (amount * change).exp()


def _picked(labels: Tensor, grid: Grid) -> Tensor:
    for axis in range(3):
        index = (
            torch.from_numpy(grid.positions(axis)).round().clamp(0, grid.native[axis] - 1).long()
        )
        labels = labels.index_select(axis, index)
    return labels


def painted(labels: Tensor, shades: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Return the shades on a view of a label map, with partial volume, and its labels there."""
    factors = [min(round(step), 2) for step in grid.step]
    finer = Grid(
        grid.native,
        tuple(n * f for n, f in zip(grid.size, factors, strict=True)),
        tuple(s / f for s, f in zip(grid.step, factors, strict=True)),
        grid.centre,
    )
    fine = torch.from_numpy(shades.numpy()[_picked(labels, finer).numpy()])
    return Grid.stretched(finer.size, grid.size).sample(fine), _picked(labels, grid)


def head(
    classes: Tensor, grid: Grid, spacing: Sequence[float], rng: RandomState, flat: bool
) -> tuple[Tensor, Tensor]:
    """Return a head in any contrast, and where its grey matter, white matter and lesion are."""
    shades = tissue_intensities(rng.choice(CONTRASTS), rng, jitter=rng.uniform(0.02, 0.12))
    csf, grey, white, deep, mixed = (
        TISSUES.index(t) for t in ("csf", "grey", "white", "deep grey", "mixed")
    )
    if rng.rand() < (0.05 if flat else 0.4):  # As in diffusion: fluid stands out from all else.
        shades[grey:] = torch.from_numpy(rng.uniform(0.02, 0.3, len(shades) - grey))
        shades[grey : mixed + 1] = 0.5 * torch.from_numpy(rng.lognormal(0, 0.12, 4))
        shades[csf] = rng.choice([0.1, 1.2, 1.8])
    if rng.rand() < 0.3:
        shades[deep], shades[mixed] = shades[grey], shades[white]
    image, labels = painted(classes, shades, grid)
    tissue = torch.tensor([0, 0, GREY, WHITE, GREY, WHITE] + [0] * 8).byte()[labels.int()]
    if not flat or rng.rand() < 0.25:
        amount = rng.uniform(0.002, 0.012) if flat else log_uniform(rng, 0.015, 0.08)
        image = varied(image, labels, spacing, rng, amount)
    if rng.rand() < 0.25 and (tissue == WHITE).any():
        where = (tissue == WHITE).nonzero()
        centre = where[rng.randint(len(where))]
        axes = [
            (torch.arange(n) - c) * s for n, c, s in zip(image.shape, centre, spacing, strict=True)
        ]
        distance = torch.stack(torch.meshgrid(axes, indexing="ij")).square().sum(0).sqrt()
        share = ((rng.uniform(15, 33) - distance) / rng.uniform(0.4, 2.5)).sigmoid()
        share = share * gaussian_smooth((tissue > 0).float(), [1.0] * 3).mul(1.5).clamp(max=1)
        gain = rng.uniform(1.2, 1.8) ** rng.choice([1, 1, -1])
        image = image.lerp(gain * (image if rng.rand() < 0.4 else shades[white]), share)
        tissue[share > 0.5] = LESION
    if rng.rand() < 0.5:
        image = gaussian_smooth(image, [rng.uniform(0.3, 0.5 if flat else 0.9)] * 3)
    return image, tissue


def random_shades(count: int, rng: RandomState) -> Tensor:
    """Return a shade per label, with 0 for the first. Many labels share a few tissues."""
    palette = rng.uniform(0.2, 1, rng.randint(2, 7)) ** rng.uniform(1, 2)
    shades = rng.choice(palette, count) * rng.lognormal(0, rng.choice([0, 0.03, 0.1, 0.25]), count)
    return torch.tensor([0.0, *shades[1:]], dtype=torch.float32)


def body(shape: Sequence[int], spacing: Sequence[float], rng: RandomState) -> Tensor:
    """Draw the labels of a trunk, a limb or an organ: marbled tissues, inclusions and a rim."""
    sides = np.multiply(shape, spacing)
    side = float(np.median(sides))

    def noise(share: float) -> Tensor:
        along = np.where(sides == sides.max(), rng.choice([1, 1, 4]), 1)  # Fibres.
        return pattern(shape, rng, (share * side * along / spacing).tolist())[0]

    places = [
        (torch.arange(n) + 0.5).view(-1, *[1] * (2 - a)) * 2 / n - 1 for a, n in enumerate(shape)
    ]
    radii = rng.uniform(0.7, 1.05, 3) * rng.choice([1, 1, 1, 1.6])
    radii[(sides < 0.4 * side) | ((sides == sides.max()) & (rng.rand() < 0.6))] = 9  # Cut off.
    radius = (
        sum(((p - rng.normal(0, 0.05)) / r) ** 2 for p, r in zip(places, radii, strict=True)) ** 0.5
    )
    radius = radius + rng.uniform(0.01, 0.09) * noise(rng.uniform(0.1, 0.3))
    marble = noise(log_uniform(rng, 0.015, 0.08)) + rng.uniform(0, 2) * noise(
        rng.uniform(0.06, 0.2)
    )
    marble = marble + rng.uniform(-1, 4) * (0.6 - radius)
    cuts = torch.from_numpy(np.sort(rng.normal(-0.3, 1.2, rng.randint(4)))).float()
    labels = (torch.bucketize(marble, cuts) + 1).byte()
    if rng.rand() < 0.3:  # Fascia.
        labels[noise(0.08).abs() < rng.uniform(0.04, 0.12)] = 5
    for label in range(6, 6 + rng.randint(int(6 * sides.max() / side))):
        centre, size = rng.uniform(-0.8, 0.8, 3), rng.uniform(0.1, 0.5, 3) * side / sides
        organ = sum(((p - c) / s) ** 2 for p, c, s in zip(places, centre, size, strict=True))
        labels.masked_fill_(organ < 1 + 0.1 * marble, min(label, 200))
    for label, edge in enumerate(np.sort(rng.uniform(0.72, 1, rng.randint(4))), start=201):
        labels.masked_fill_(radius > edge, label)
    return labels * (radius < 1)


def shaded_ct(hounsfield: Tensor, rng: RandomState) -> Tensor:
    """Map Hounsfield units to the shades of some MRI contrast."""
    fat, soft = rng.uniform(0.1, 1), rng.uniform(0.2, 0.9)
    if rng.rand() < 0.25:  # Fat or water is suppressed.
        fat, soft = (
            (rng.uniform(0.03, 0.15), soft) if rng.rand() < 0.6 else (1, rng.uniform(0.03, 0.15))
        )
    slope, water = rng.lognormal(0, rng.choice([0.02, 0.1, 0.3]), 2), rng.uniform(0.1, 1)
    water = water if rng.rand() < 0.35 else soft + 0.25 * rng.rand() * (fat - soft)
    shades = [
        0,
        rng.uniform(0, 0.15),
        fat * slope[0],
        fat,
        water,
        soft,
        soft * slope[1],
        rng.uniform(0.1, 0.9),
        rng.uniform(0, 0.3),
    ]
    return torch.from_numpy(np.interp(hounsfield.numpy(), _HOUNSFIELD, shades)).float()


def remapped(values: Tensor, inside: Tensor, rng: RandomState) -> Tensor:
    """Turn a quantitative map into another one, by a curve that may or may not be monotone."""
    middle = float(quantile(values[inside].abs(), 0.5)) + 1e-6
    values = (values / middle).clamp(0.02, rng.uniform(3, 8))
    kind = rng.rand()
    if kind < 0.6:
        values = values ** rng.choice([1, rng.uniform(0.4, 1.4)])
    elif kind < 0.85:
        values = 1 / (values + rng.uniform(0.2, 2))
    else:
        knots = np.log([0.1, 0.4, 0.8, 1.3, 2.2, 5])
        curve = np.cumsum(rng.normal(0, 0.35, len(knots)))
        values = torch.from_numpy(np.interp(values.log().numpy(), knots, curve)).float().exp()
    return values * inside


def recast(head: Tensor, tissue: Tensor, brain: Tensor, rng: RandomState) -> Tensor:
    """Give a corrected T1-weighted head another contrast, and keep its real texture.

    Each shade takes what is left of the old field by a power of its own. That is then no field, but
    the kind of slow change that real tissues have. ``brain`` is its share of each voxel.
    """
    levels = (head / head[tissue == WHITE].median().clamp(min=1e-12)).numpy()
    grey = float(np.clip(np.median(levels[tissue.numpy() == GREY]), 0.45, 0.85))
    shades = tissue_intensities(rng.choice(CONTRASTS), rng, jitter=0.12)
    fluid, cortex, white = (float(shades[TISSUES.index(t)]) for t in ("csf", "grey", "white"))
    if rng.rand() < 0.4:  # As in diffusion, and in maps of it.
        cortex = white * rng.lognormal(0.05, 0.2)
        fluid = white * log_uniform(rng, 2, 4) ** rng.choice([1, 1, -1])
    inside = np.interp(
        levels,
        [0, 0.35 * grey, grey, 1, 1.6],
        [fluid, fluid, cortex, white, white * rng.lognormal(0, 0.4)],
    )
    muscle, fat = white * rng.lognormal([-0.4, 0.1], [0.4, 0.7])
    outside = np.interp(levels, [0, 0.5, 1.3, 3], [0, muscle, fat, fat * rng.uniform(1, 2)])
    return torch.from_numpy(outside).float().lerp(torch.from_numpy(inside).float(), brain)

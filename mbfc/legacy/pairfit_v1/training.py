"""PairFit's examples and objective. It trains end to end, through its solver.

An example has ``image``, the ``field`` that was added, the object as ``mask``, ``tissue`` (1 grey
matter, 2 white matter, 3 lesion), ``spacing``, and ``even``: whether there was no field before.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from monai.transforms import Randomizable, Transform
from numpy.random import RandomState
from torch import Tensor

from mbfc.backend.metatensors import Data
from mbfc.correction.prepare import prepare_volume
from mbfc.losses.base import Batch
from mbfc.methods.pairfit.method import fit_pairs
from mbfc.numerics.grids import Grid
from mbfc.numerics.masks import otsu_mask
from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.simulation.fields import gaussian_pattern, random_field
from mbfc.simulation.scenes import random_scene
from mbfc.simulation.synthesis import (
    CONTRASTS,
    TISSUES,
    add_rician_noise,
    noise_reference,
    tissue_intensities,
)

_GREY, _WHITE, _LESION = 1, 2, 3


class LoadForPairFitd(Transform):
    """Read a label map, or a scan and any ``*_tissue`` beside it (2 cortex, 3 white matter)."""

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        from mbfc.training.default_method.sources import read_head  # That package imports this.

        return read_head(data)


class RandPairFitExampled(Randomizable, Transform):
    """Make an example from a label map, from a real scan, or given neither from a random scene.

    Args:
        slabs: Share of examples that are cut down to a slab or a single slice.
    """

    def __init__(self, *, slabs: float = 0.2) -> None:
        self.slabs = slabs

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        rng, noise = self.R, 0.0
        if "classes" in data:
            image, tissue, spacing, noise = _head(data["classes"], data["spacing"], rng)
            mask, even = image > 0.15 * _brightness(image), True
            kinds = ["none", "brainweb", "coil", "coil", "7t"]
        elif "image" in data:
            image, tissue, spacing = data["image"], data["tissue"], data["spacing"]
            mask, even, kinds = otsu_mask(image), False, ["coil", "coil", "7t"]
        else:
            image, even = _scene(rng)
            tissue, spacing = torch.zeros(image.shape, dtype=torch.uint8), [1.0] * 3
            mask, kinds = (
                image > 0.15 * _brightness(image),
                ["coil", "coil", "7t"] + ["none"] * even,
            )
            noise = rng.uniform(0.005, 0.04) * _brightness(image)
        kind, field = rng.choice(kinds), torch.ones_like(image)
        if kind != "none":
            strength = (0.1, 0.6) if kind == "brainweb" else (0.1, 0.42)
            field = random_field(
                kind, image.shape, rng, strength=strength, mask=mask, spacing=spacing
            )
        if even:
            image = add_rician_noise(image * field, noise, rng)
        else:
            image = add_rician_noise(image, noise, rng) * field
        if "classes" in data and rng.rand() < 0.12:  # Skull-stripped.
            brain = gaussian_smooth((tissue > 0).float(), [1.5] * 3) > 0.3
            image, mask = image * brain, mask & brain
        maps: dict[Hashable, Tensor] = {
            "image": image,
            "field": field,
            "mask": mask,
            "tissue": tissue,
        }
        if rng.rand() < self.slabs:
            axis = rng.randint(3)
            length = (
                1 if rng.rand() < 0.3 else max(2, int(image.shape[axis] * rng.uniform(0.04, 0.3)))
            )
            first = int(image.shape[axis] * rng.uniform(0.4, 0.6)) - length // 2
            maps = {key: values.narrow(axis, first, length) for key, values in maps.items()}
        return {**maps, "spacing": torch.tensor(spacing), "even": torch.tensor(even)}


def _brightness(image: Tensor) -> float:
    """Return the mean brightness of an object on a background of exactly 0."""
    return float(image.square().sum() / image.sum())


def _head(
    classes: Tensor, spacing: tuple[float, ...], rng: RandomState
) -> tuple[Tensor, Tensor, list[float], float]:
    shades = tissue_intensities(rng.choice(CONTRASTS), rng, jitter=rng.uniform(0.03, 0.12))
    if rng.rand() < 0.4:  # Real tissues differ from place to place, and simulated ones may not.
        shades[TISSUES.index("deep grey")] = shades[TISSUES.index("grey")]
        shades[TISSUES.index("mixed")] = shades[TISSUES.index("white")]
    sizes = np.full(3, rng.uniform(1.6, 2.2))
    sizes[rng.randint(3)] *= rng.uniform(1.5, 2.5) if rng.rand() < 0.3 else 1
    shape = [round(n * s / size) for n, s, size in zip(classes.shape, spacing, sizes, strict=True)]
    grid = Grid.stretched(classes.shape, shape)
    image = gaussian_smooth(grid.sample(shades[classes.int()]), [rng.uniform(0.1, 0.65)] * 3)
    nearest = classes[
        torch.meshgrid(
            [torch.from_numpy(grid.positions(a)).round().long() for a in range(3)], indexing="ij"
        )
    ]
    tissue = torch.tensor([0, 0, _GREY, _WHITE, _GREY, _WHITE] + [0] * 8).byte()[nearest.int()]
    if rng.rand() < 0.5:
        texture = gaussian_pattern(shape, rng, rng.uniform(0.03, 0.08))
        image = image * (1 + rng.uniform(0, 0.025) * (1 + 2 * (tissue == 0)) * texture)
    if rng.rand() < 0.25:
        white = (tissue == _WHITE).nonzero()
        centre = white[rng.randint(len(white))]
        axes = [(torch.arange(n) - c) * s for n, c, s in zip(shape, centre, sizes, strict=True)]
        distance = torch.stack(torch.meshgrid(axes, indexing="ij")).square().sum(0).sqrt()
        share = ((rng.uniform(15, 33) - distance) / rng.uniform(0.4, 2.5)).sigmoid()
        share = share * gaussian_smooth((tissue > 0).float(), [1.0] * 3).mul(1.5).clamp(max=1)
        gain = rng.uniform(1.2, 1.8) ** rng.choice([1, 1, -1])
        image = image.lerp(gain * (image if rng.rand() < 0.4 else shades[3]), share)
        tissue[share > 0.5] = _LESION
    return image, tissue, list(sizes), rng.uniform(0.005, 0.035) * noise_reference(shades)


def _scene(rng: RandomState) -> tuple[Tensor, bool]:
    """Half the scenes vary smoothly by themselves, as a body does, so their field is not known."""
    shape = rng.randint(48, 80, 3).tolist()
    scene, even = random_scene(shape, rng), rng.rand() < 0.4
    if not even:
        for length in (0.04, 0.12, 0.5):
            scene = scene * (rng.uniform(0.02, 0.16) * gaussian_pattern(shape, rng, length)).exp()
    return scene, even


def _spread(values: Tensor, where: Tensor) -> Tensor:
    return (values[where].var() + 1e-6).sqrt() if where.sum() > 20 else values.new_zeros(())


@dataclass(frozen=True, kw_only=True)
class PairFitLoss:
    """For one example: the field's error where it is known, and otherwise what can be checked.

    Args:
        whole: Weight of the error in the whole object, beside that in grey and white matter.
        lesion: Weight of the change in a lesion's contrast.
        leftover: Weight of what is left of a field that was added to an uneven scan.
        cv: Weight of that scan's coefficient of variation in white matter.
        cjv: Weight of its coefficient of joint variation.
    """

    whole: float = 0.25
    lesion: float = 0.3
    leftover: float = 0.6
    cv: float = 0.6
    cjv: float = 0.15

    def __call__(self, network: Any, batch: Batch) -> Tensor:
        cases = zip(
            *(batch[k] for k in ("image", "field", "mask", "tissue", "spacing", "even")),
            strict=True,
        )
        return torch.stack([self._one(network, *case) for case in cases]).mean()

    def _one(
        self,
        network: Any,
        image: Tensor,
        field: Tensor,
        mask: Tensor,
        tissue: Tensor,
        spacing: Tensor,
        even: Tensor,
    ) -> Tensor:
        def estimate(values: Tensor) -> Tensor:
            return fit_pairs(prepare_volume(values, np.diag([*spacing.tolist(), 1])), network)

        error, white = estimate(image) - field.log(), tissue == _WHITE
        if even:
            loss = _spread(error, tissue > 0) + self.whole * _spread(error, mask > 0)
            if (tissue == _LESION).any() and white.any():
                loss = (
                    loss
                    + self.lesion * (error[tissue == _LESION].mean() - error[white].mean()).abs()
                )
            return loss
        own = estimate(image / field)
        loss = self.leftover * _spread(error - own, mask > 0)
        if min(white.sum(), (tissue == _GREY).sum()) > 500:
            corrected = image / field * (-own).exp()
            bright, dim = corrected[white], corrected[tissue == _GREY]
            joint = (bright.std() + dim.std()) / (bright.mean() - dim.mean()).abs()
            loss = loss + self.cv * bright.std() / bright.mean() + self.cjv * joint.clamp(max=3)
        return loss

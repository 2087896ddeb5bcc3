"""PairFit's examples.

Each has an ``image``, the ``log_field`` that was added to it, the object as ``mask``, and
``spacing``. It has no other field, unless it also has one of these:

- ``twin``: another volume with the image's own unknown field, but without the added one.
- ``uneven``: only its ``tissue`` says how good a correction is.

``tissue`` is 1 in grey matter, 2 in white matter and 3 in a lesion.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from monai.transforms import Randomizable, Transform
from torch import Tensor

from mbfc.backend.metatensors import Data
from mbfc.errors import MbfcError
from mbfc.numerics.grids import Grid
from mbfc.numerics.masks import otsu_mask
from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.simulation.fields import log_uniform
from mbfc.simulation.synthesis import add_rician_noise
from mbfc.training.default_method import anatomy
from mbfc.training.default_method.poses import random_view, turned
from mbfc.training.default_method.shading import random_shading
from mbfc.training.default_method.sources import LoadAnatomyd

Example = dict[Hashable, Any]
_LEAST_VOXELS = 300
_TRIES = 30
_FAINT = (0.03, 0.1)  # S.d. of the log field that a scanner's own normalisation leaves.


class RandShadedExampled(Randomizable, Transform):
    """Make an example from what :class:`LoadAnatomyd` read, or from a generated body.

    Args:
        fields: The ``field`` entries of :func:`real_files`.
        unshaded: Share of the examples with a known truth that get no field.
        slabs: Share of examples that are cut down to between 1 and 20 slices.
        voxels: About how many a typical example has. Time grows with it.
    """

    def __init__(
        self,
        *,
        fields: Sequence[Data] = (),
        unshaded: float = 0.14,
        slabs: float = 0.15,
        voxels: int = 110_000,
    ) -> None:
        self.measured = [LoadAnatomyd()(entry)["field"] for entry in fields]
        self.unshaded, self.slabs, self.voxels = unshaded, slabs, voxels

    def __call__(self, data: Data) -> Example:
        makers = {
            "classes": self._head,
            "image": self._scan,
            "twins": self._twins,
            "ratio": self._map,
            "map": self._map,
            "ct": self._ct,
            "organs": self._organs,
        }
        make = next((make for key, make in makers.items() if key in data), self._body)
        for _ in range(_TRIES):  # A crop can miss the object.
            example = make(data)
            if example["mask"].sum() >= _LEAST_VOXELS:
                return self._shaded(example)
        raise MbfcError(
            f"a training volume has under {_LEAST_VOXELS} voxels of tissue. Take it out."
        )

    def _view(
        self, shape: Sequence[int], spacing: Sequence[float], crops: float, more: float = 1.0
    ) -> tuple[Grid, list[float]]:
        voxels = self.voxels * more * log_uniform(self.R, 0.5, 2)
        return random_view(shape, spacing, self.R, voxels=voxels, crops=crops, slabs=self.slabs)

    def _posed(
        self, volumes: Tensor, spacing: Sequence[float], crops: float = 0.25, more: float = 1.4
    ) -> tuple[Tensor, list[float]]:
        grid, sizes = self._view(volumes.shape[1:], spacing, crops, more)
        volumes = grid.sample(volumes, repeat_edge=True)
        return turned(volumes, sizes, self.R) if self.R.rand() < 0.35 else volumes, sizes

    def _even(self, image: Tensor, spacing: Sequence[float], noise: float | None = None) -> Example:
        bright = anatomy.brightness(image)
        if noise is None:
            noise = (
                self.R.uniform(0.06, 0.16)
                if self.R.rand() < 0.16
                else log_uniform(self.R, 0.004, 0.05)
            )
        return {
            "image": image,
            "mask": image > 0.15 * bright,
            "spacing": spacing,
            "noise": noise * bright,
        }

    def _head(self, data: Data) -> Example:
        rng, flat = self.R, self.R.rand() < 0.7
        grid, sizes = self._view(
            data["classes"].shape, data["spacing"], 0.08, more=3.2 if flat else 1.6
        )
        image, tissue = anatomy.head(data["classes"], grid, sizes, rng, flat)
        example = self._even(image, sizes)
        if rng.rand() < (0.12 if flat else 0.4):  # Skull-stripped.
            example["keep"] = gaussian_smooth((tissue > 0).float(), [1.2] * 3) > rng.uniform(
                0.15, 0.4
            )
            example["mask"] &= example["keep"]
        return {**example, "tissue": tissue}

    def _textured(
        self, image: Tensor, labels: Tensor, sizes: Sequence[float], often: float
    ) -> Example:
        if self.R.rand() < often:
            image = anatomy.varied(image, labels, sizes, self.R, log_uniform(self.R, 0.015, 0.2))
        return self._even(gaussian_smooth(image, [self.R.uniform(0.3, 0.8)] * 3), sizes)

    def _organs(self, data: Data) -> Example:
        grid, sizes = self._view(data["organs"].shape, data["spacing"], 0.3)
        shades = anatomy.random_shades(int(data["organs"].max()) + 1, self.R)
        return self._textured(*anatomy.painted(data["organs"], shades, grid), sizes, 0.8)

    def _body(self, data: Data) -> Example:
        rng = self.R
        sides, sizes = rng.uniform(0.6, 1, 3), np.ones(3)
        if data.get("long"):
            sides[2] = log_uniform(rng, 2.2, 8) if rng.rand() < 0.9 else rng.uniform(8, 18)
        elif rng.rand() < 0.4:
            sides[2], sizes[2] = log_uniform(rng, 0.05, 0.4), rng.uniform(1, 3)
        counts = sides / sizes
        voxels = self.voxels * log_uniform(rng, 0.5, 1.8)
        shape = np.maximum(
            counts * min((voxels / counts.prod()) ** (1 / 3), 128 / np.median(counts)), 1
        ).astype(int)
        labels = anatomy.body(shape.tolist(), sizes.tolist(), rng)
        image = anatomy.random_shades(256, rng)[labels.int()]
        return self._textured(image, labels, sizes.tolist(), 0.5 if data.get("long") else 0.85)

    def _ct(self, data: Data) -> Example:
        rng = self.R
        volumes, sizes = self._posed(
            anatomy.shaded_ct(data["ct"], rng)[None], data["spacing"], 0.35
        )
        image = volumes[0]
        if rng.rand() < 0.12:  # A long body, from mirrored copies.
            image = Grid.stretched(image.shape, [max(1, int(0.7 * n)) for n in image.shape]).sample(
                image
            )
            image = torch.cat(
                [image.flip(2) if n % 2 else image for n in range(rng.randint(3, 6))], 2
            )
        if rng.rand() < 0.4:
            bands = (3 * image / anatomy.brightness(image) + 0.7).clamp(0, 5).long()
            image = anatomy.varied(image, bands, sizes, rng, log_uniform(rng, 0.015, 0.12))
        return self._even(image, sizes)

    def _map(self, data: Data) -> Example:
        rng = self.R
        if "map" in data:
            values, inside = data["map"], data["map"] > 0
        else:  # The field cancels in a ratio, which leaves real texture and real gradients.
            pair = data["ratio"]
            if rng.rand() < 0.5:
                pair = gaussian_smooth(
                    pair, [0.7 * min(data["spacing"]) / s for s in data["spacing"]]
                )
            smooth = gaussian_smooth(pair[0], [min(data["spacing"]) / s for s in data["spacing"]])
            inside = otsu_mask(smooth, rng.randint(3, 6)) & (pair > 0).all(0)
            values = (pair[1] + 1e-6) / (pair[0] + 1e-6)
            if rng.rand() < 0.5 and values[inside].median() < 0.7:  # A rate of decay.
                values = -values.log()
        image = anatomy.remapped(values, inside, rng)
        (image, share), sizes = self._posed(torch.stack([image, inside.float()]), data["spacing"])
        masked = rng.rand() < 0.65
        image = image / share.clamp(min=0.5) * (share > 0.5) if masked else image
        example = self._even(image, sizes, log_uniform(rng, 0.002, 0.03))
        return {**example, "keep": share > 0.5} if masked else example

    def _normalised(self, volumes: Tensor, data: Data) -> Tensor:
        """At times remove most of the real field, as many scanners do."""
        share = self.R.uniform(0.5, 0.9) * (self.R.rand() < 0.4)
        return volumes * (-share * data["own"]).exp()

    def _twins(self, data: Data) -> Example:
        rng = self.R
        pair, sizes = self._posed(self._normalised(data["twins"], data), data["spacing"], 0.2)
        mask = otsu_mask(pair[0], 4) & otsu_mask(pair[1], 4)
        # Every geometric mean of twins has their field. A power of both has a power of it.
        shares = rng.permutation(
            [rng.choice([0, rng.uniform(0, 0.3)]), rng.choice([1, rng.uniform(0.6, 1)])]
        )
        if rng.rand() < 0.33:  # One contrast, which must agree with itself.
            shares[1] = shares[0]
        power = rng.choice([1, rng.uniform(0.7, 1.25)])
        image, twin = (pair[0] ** (power * t) * pair[1] ** (power * (1 - t)) for t in shares)
        return {"image": image, "twin": twin, "mask": mask, "spacing": sizes}

    def _scan(self, data: Data) -> Example:
        rng, image, tissue = self.R, data["image"], data["tissue"]
        labelled = all((tissue == kind).any() for kind in (anatomy.GREY, anatomy.WHITE))
        if labelled and rng.rand() < 0.55:
            return self._recast(data)
        if labelled and rng.rand() < 0.5:
            spacing = list(data["spacing"])
            return {
                "image": image,
                "tissue": tissue,
                "mask": otsu_mask(image, 3),
                "spacing": spacing,
                "uneven": torch.ones(()),
            }
        image = self._normalised(image.clamp(min=0), data)
        (image,), sizes = self._posed(image[None], data["spacing"], 0.5)
        return {"image": image, "twin": image, "mask": otsu_mask(image, 3), "spacing": sizes}

    def _recast(self, data: Data) -> Example:
        rng, tissue = self.R, data["tissue"]
        brain = gaussian_smooth(data["brain"].float(), [0.6] * 3)
        image = anatomy.recast(data["image"] * (-data["own"]).exp(), tissue, brain, rng)
        (image, brain), sizes = self._posed(torch.stack([image, brain]), data["spacing"], 0.15, 2.8)
        example = self._even(image, sizes, log_uniform(rng, 0.003, 0.04))
        inside = brain > 0.5
        example["tissue"] = anatomy.GREY * inside.byte()
        if rng.rand() < 0.35:  # A map, or a skull-stripped scan.
            return {**example, "keep": inside, "mask": example["mask"] & inside}
        return {**example, "acquired": True}

    def _shaded(self, example: Example) -> Example:
        rng, image, mask = self.R, example["image"], example["mask"]
        log_field = torch.zeros_like(image)
        unshaded = 0 if "twin" in example else 0.7 if "uneven" in example else self.unshaded
        acquired = example.pop("acquired", False)  # Every scan has a field, however faint.
        if acquired or rng.rand() >= unshaded:
            log_field = random_shading(mask, example["spacing"], rng, self.measured)
        if acquired and rng.rand() < 0.35:
            log_field *= rng.uniform(*_FAINT) / log_field[mask].std()
        if (noise := example.pop("noise", None)) is None:
            image = image * log_field.exp()
        elif rng.rand() < 0.2:  # A scanner that normalises also shades the noise.
            image = add_rician_noise(image, noise, rng) * log_field.exp()
        else:
            image = image * log_field.exp()
            if rng.rand() < 0.15:  # A ghost, where the object is not.
                axis = rng.randint(3)
                image = (
                    image
                    + rng.uniform(0.01, 0.06) * image.roll(image.shape[axis] // 2, axis) * ~mask
                )
            image = add_rician_noise(image, noise, rng)
        image = image * example.pop("keep", 1)
        return {
            **example,
            "image": image,
            "log_field": log_field,
            "spacing": torch.tensor(example["spacing"]),
        }

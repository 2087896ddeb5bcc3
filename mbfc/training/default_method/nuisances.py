"""Changes to a scan that are no bias field, and so must leave its estimated field as it is."""

import numpy as np
import torch
from monai.transforms import Randomizable, Transform
from numpy.random import RandomState
from torch import Tensor

from mbfc.backend.metatensors import Data
from mbfc.errors import require
from mbfc.numerics.grids import Grid
from mbfc.numerics.masks import quantile
from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.training.default_method.examples import FEWEST_VOXELS, Example
from mbfc.training.default_method.shading import object_sides

_SHORTEST_AXIS = 12  # An axis with fewer voxels is neither halved nor cropped.
# How often each change is made. The rest of the examples stay as they are.
_TO_A_SECOND_SCAN = {"lesion": 0.2, "halve": 0.17, "crop": 0.12, "mask": 0.03, "clip": 0.04}
_TO_A_KNOWN_FIELD = {"lesion": 0.1, "mask": 0.12, "clip": 0.04}


class RandAddNuisanced(Randomizable, Transform):
    """Give an example of :class:`RandShadedExampled` a change that is no field.

    The change is a diffuse lesion, a mask, or clipping. Where the example is one scan twice, the
    second scan may instead get half the resolution or a crop.

    Args:
        lesions: A factor on how often the change is a lesion. At 1, that is in a fifth of the scans
            that come twice, and in a tenth of those with a known field.
        alone: How often a changed scan that comes twice gets no added field. A small effect then
            shows clearly.

    Returns:
        The example, which may have gained some of these keys:

        - ``log_lesion``: the log of the lesion's factor, on the grid of ``image``.
        - ``fit_mask``: the mask with which ``image`` is to be fitted.
        - ``twin_step`` and ``twin_centre``: where ``twin`` lies, in voxels of ``image``.

    Example:
        >>> from mbfc.training import RandAddNuisanced, RandShadedExampled
        >>> example = RandShadedExampled(voxels=5000).set_random_state(0)({"long": False})
        >>> changed = RandAddNuisanced().set_random_state(0)(example)
        >>> changed["log_field"] is example["log_field"]
        True
    """

    def __init__(self, *, lesions: float = 1.0, alone: float = 0.3) -> None:
        require(0 <= lesions <= 3, f"lesions must be from 0 to 3, not {lesions}.")
        self.lesions = lesions
        self.alone = alone

    def __call__(self, data: Data) -> Example:
        example = dict(data)
        if "uneven" in example:
            return example
        repeated = "repeated" in example
        shares = dict(_TO_A_SECOND_SCAN if repeated else _TO_A_KNOWN_FIELD)
        shares["lesion"] *= self.lesions
        if "twin" in example and not repeated:
            return example
        change = self.R.choice([*shares, "none"], p=[*shares.values(), 1 - sum(shares.values())])
        if change == "none":
            return example
        if repeated and self.R.rand() < self.alone:
            example["image"] = example["twin"]
            example["log_field"] = torch.zeros_like(example["log_field"])
        makers = {"lesion": _lesion, "halve": _halve, "crop": _crop, "mask": _mask, "clip": _clip}
        changed = example | makers[change](example, self.R)
        return changed if changed["mask"].sum() >= FEWEST_VOXELS else dict(data)


def _object_sides(example: Example) -> np.ndarray:
    return object_sides(example["mask"], example["spacing"].tolist())


def _deep_voxel(example: Example, rng: RandomState) -> np.ndarray:
    """Draw the index of a voxel of the object, most likely one that lies deep within it."""
    mask, side = example["mask"].float(), float(np.median(_object_sides(example)))
    depth = gaussian_smooth(mask, [0.08 * side / size for size in example["spacing"].tolist()])
    chances = (mask * depth**6).double().ravel().numpy()
    return np.array(
        np.unravel_index(rng.choice(mask.numel(), p=chances / chances.sum()), mask.shape)
    )


def _squared_distance(example: Example, centre: np.ndarray, radii_mm: np.ndarray) -> Tensor:
    """Return each voxel's squared distance from a voxel, in units of an ellipsoid's radii."""
    offsets = [
        (torch.arange(length) - centre[axis]) * example["spacing"][axis] / radii_mm[axis]
        for axis, length in enumerate(example["mask"].shape)
    ]
    return torch.stack(torch.meshgrid(offsets, indexing="ij")).square().sum(0).float()


def _lesion(example: Example, rng: RandomState) -> Example:
    """Add a Gaussian bump, such as oedema. It has no edge that would tell it from a field."""
    side = float(np.median(_object_sides(example)))
    sigmas_mm = side * rng.uniform(0.04, 0.095) * rng.lognormal(0, 0.12, 3)
    bump = (-0.5 * _squared_distance(example, _deep_voxel(example, rng), sigmas_mm)).exp()
    log_lesion = (rng.uniform(0.15, 0.5) * bump).log1p() * rng.choice([1, 1, -1])
    return {"image": example["image"] * log_lesion.exp(), "log_lesion": log_lesion}


def _mask(example: Example, rng: RandomState) -> Example:
    """Fit only within the brain, within one organ, or within a row of bodies like a spine's."""
    if "tissue" in example and rng.rand() < 0.6:
        inside = gaussian_smooth((example["tissue"] > 0).float(), [1.2] * 3) > 0.3
    else:
        sides, centre = _object_sides(example), _deep_voxel(example, rng)
        side, axis = float(np.median(sides)), int(sides.argmax())
        in_a_row = rng.rand() < 0.4
        share = rng.uniform(0.06, 0.11) if in_a_row else rng.uniform(0.12, 0.4)
        radii_mm = share * side * rng.lognormal(0, 0.15, 3)
        pitch = rng.uniform(2.2, 3.5) * radii_mm[axis] / float(example["spacing"][axis])
        inside = torch.zeros_like(example["mask"])
        for place in range(-3, 4) if in_a_row else [0]:
            moved = centre + place * pitch * np.eye(3)[axis]
            inside |= _squared_distance(example, moved, radii_mm) < 1
    inside &= example["mask"]
    changed: Example = {"fit_mask": inside, "mask": inside}
    if "tissue" in example:
        changed["tissue"] = example["tissue"] * inside
    return changed


def _clip(example: Example, rng: RandomState) -> Example:
    """Cut off the brightest voxels, as a converter does that overflows its integers."""
    image = example["image"]
    ceiling = quantile(image[example["mask"]], rng.uniform(0.75, 0.97))
    return {"image": image.clamp(max=ceiling)}


def _halve(example: Example, rng: RandomState) -> Example:
    """Give the twin half the resolution, in its slices or along every axis."""
    shape = np.array(example["twin"].shape)
    halved = shape >= _SHORTEST_AXIS
    if rng.rand() < 0.6:
        halved[example["spacing"].argmax()] = False
    steps = np.where(halved, 2, 1)
    return _regridded(example, np.zeros(3), shape // steps, steps)


def _crop(example: Example, rng: RandomState) -> Example:
    """Cut about a fifth off one end of the twin."""
    size, first = np.array(example["twin"].shape), np.zeros(3, int)
    axis = rng.randint(3)
    if size[axis] < _SHORTEST_AXIS:
        return {}
    cut = int(size[axis] * rng.uniform(0.12, 0.28))
    size[axis] -= cut
    first[axis] = cut * rng.randint(2)
    kept = torch.zeros_like(example["mask"])
    kept[tuple(map(slice, first, first + size))] = True
    return _regridded(example, first, size, np.ones(3)) | {"mask": example["mask"] & kept}


def _regridded(example: Example, first: np.ndarray, size: np.ndarray, steps: np.ndarray) -> Example:
    """Average the twin over a grid that starts at the voxel ``first``."""
    centre = first + (size * steps - 1) / 2
    shape = tuple(example["twin"].shape)
    grid = Grid(shape, tuple(size.tolist()), tuple(steps.tolist()), tuple(centre.tolist()))
    return {
        "twin": grid.sample(example["twin"]),
        "twin_step": torch.tensor(steps),
        "twin_centre": torch.tensor(centre),
    }

"""The first version's training examples, and its objective, which runs the whole fit.

An example has ``image``, the ``field`` that was added, the object as ``mask``, ``tissue`` (1 grey
matter, 2 white matter, 3 lesion), ``spacing``, and ``even``: whether there was no field before.
A stored run resumes with the same examples only if the order of the random draws stays as it is.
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
_TISSUE_LABELS = {"grey": _GREY, "deep grey": _GREY, "white": _WHITE, "mixed": _WHITE}
_FIELD_KINDS = ["coil", "coil", "7t"]  # A kind that is listed twice is drawn twice as often.


class LoadForPairFitd(Transform):
    """Read a label map, or a scan and any ``*_tissue`` beside it (2 cortex, 3 white matter)."""

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        from mbfc.training.default_method.sources import read_head  # That package imports this.

        return read_head(data)


@dataclass(frozen=True, kw_only=True)
class _Anatomy:
    """An example before its field and its noise are added."""

    image: Tensor
    mask: Tensor
    tissue: Tensor
    spacing: list[float]
    noise: float  # The standard deviation of the noise to add.
    is_even: bool  # Whether it is known to have no field.
    field_kinds: list[str]


class RandPairFitExampled(Randomizable, Transform):
    """Make a training example for the first version of PairFit.

    It is made from a label map or a real scan, as :class:`LoadForPairFitd` reads them. Given
    neither, it is made from a random scene.

    Args:
        slabs: Share of examples that are cut down to a slab or a single slice.

    Returns:
        Called on a dictionary, the example. Its maps are ``(I, J, K)``.

    Example:
        >>> from mbfc.training import RandPairFitExampled
        >>> sorted(RandPairFitExampled().set_random_state(0)({}))
        ['even', 'field', 'image', 'mask', 'spacing', 'tissue']
    """

    def __init__(self, *, slabs: float = 0.2) -> None:
        self.slabs = slabs

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        rng = self.R
        if "classes" in data:
            anatomy = _simulated_head(data["classes"], data["spacing"], rng)
        elif "image" in data:
            anatomy = _real_scan(data)
        else:
            anatomy = _scene(rng)

        field = _field_for(anatomy, rng)
        if anatomy.is_even:
            image = add_rician_noise(anatomy.image * field, anatomy.noise, rng)
        else:  # The loss divides the field out again, and should then find the same noise.
            image = add_rician_noise(anatomy.image, anatomy.noise, rng) * field
        mask = anatomy.mask
        if "classes" in data and rng.rand() < 0.12:  # Strip the skull.
            brain = gaussian_smooth((anatomy.tissue > 0).float(), [1.5] * 3) > 0.3
            image = image * brain
            mask = mask & brain

        maps: dict[Hashable, Tensor] = {
            "image": image,
            "field": field,
            "mask": mask,
            "tissue": anatomy.tissue,
        }
        if rng.rand() < self.slabs:
            maps = _slab_of(maps, rng)
        maps["spacing"] = torch.tensor(anatomy.spacing)
        maps["even"] = torch.tensor(anatomy.is_even)
        return maps


def _field_for(anatomy: _Anatomy, rng: RandomState) -> Tensor:
    kind = rng.choice(anatomy.field_kinds)
    if kind == "none":
        return torch.ones_like(anatomy.image)
    strength = (0.1, 0.6) if kind == "brainweb" else (0.1, 0.42)
    shape = anatomy.image.shape
    return random_field(
        kind, shape, rng, strength=strength, mask=anatomy.mask, spacing=anatomy.spacing
    )


def _slab_of(maps: dict[Hashable, Tensor], rng: RandomState) -> dict[Hashable, Tensor]:
    """Cut one slice, or a few, from near the middle of a random axis."""
    axis = rng.randint(3)
    side = maps["image"].shape[axis]
    is_single_slice = rng.rand() < 0.3
    length = 1 if is_single_slice else max(2, int(side * rng.uniform(0.04, 0.3)))
    first = int(side * rng.uniform(0.4, 0.6)) - length // 2
    return {key: values.narrow(axis, first, length) for key, values in maps.items()}


def _brightness(image: Tensor) -> float:
    """Return the mean brightness of an object on a background of exactly 0."""
    return float(image.square().sum() / image.sum())


def _object_mask(image: Tensor) -> Tensor:
    return image > 0.15 * _brightness(image)


def _real_scan(data: Data) -> _Anatomy:
    return _Anatomy(
        image=data["image"],
        mask=otsu_mask(data["image"]),
        tissue=data["tissue"],
        spacing=data["spacing"],
        noise=0.0,
        is_even=False,
        field_kinds=_FIELD_KINDS,
    )


def _scene(rng: RandomState) -> _Anatomy:
    """Most scenes vary smoothly by themselves, as a body does, so their field is not known."""
    shape = rng.randint(48, 80, 3).tolist()
    image = random_scene(shape, rng)
    is_even = rng.rand() < 0.4
    if not is_even:
        for length in (0.04, 0.12, 0.5):
            image = image * (rng.uniform(0.02, 0.16) * gaussian_pattern(shape, rng, length)).exp()
    return _Anatomy(
        image=image,
        mask=_object_mask(image),
        tissue=torch.zeros(image.shape, dtype=torch.uint8),
        spacing=[1.0] * 3,
        noise=rng.uniform(0.005, 0.04) * _brightness(image),
        is_even=is_even,
        field_kinds=[*_FIELD_KINDS, "none"] if is_even else _FIELD_KINDS,
    )


def _simulated_head(classes: Tensor, spacing: tuple[float, ...], rng: RandomState) -> _Anatomy:
    """Paint a map of ``TISSUES`` in a random contrast, on voxels of about 2 mm."""
    intensities = tissue_intensities(rng.choice(CONTRASTS), rng, jitter=rng.uniform(0.03, 0.12))
    white_intensity = intensities[TISSUES.index("white")]
    if rng.rand() < 0.4:  # Real tissues differ from place to place, and simulated ones may not.
        intensities[TISSUES.index("deep grey")] = intensities[TISSUES.index("grey")]
        intensities[TISSUES.index("mixed")] = white_intensity

    voxel_mm = np.full(3, rng.uniform(1.6, 2.2))
    slice_axis = rng.randint(3)
    if rng.rand() < 0.3:
        voxel_mm[slice_axis] *= rng.uniform(1.5, 2.5)
    shape = [round(classes.shape[axis] * spacing[axis] / voxel_mm[axis]) for axis in range(3)]
    grid = Grid.stretched(classes.shape, shape)
    image = gaussian_smooth(grid.sample(intensities[classes.int()]), [rng.uniform(0.1, 0.65)] * 3)

    nearest_indices = [torch.from_numpy(grid.positions(axis)).round().long() for axis in range(3)]
    nearest_classes = classes[torch.meshgrid(nearest_indices, indexing="ij")]
    label_of_class = torch.tensor([_TISSUE_LABELS.get(name, 0) for name in TISSUES]).byte()
    tissue = label_of_class[nearest_classes.int()]

    if rng.rand() < 0.5:
        texture = gaussian_pattern(shape, rng, rng.uniform(0.03, 0.08))
        texture_gain = torch.where(tissue == 0, 3, 1)  # It is stronger outside the brain.
        image = image * (1 + rng.uniform(0, 0.025) * texture_gain * texture)
    if rng.rand() < 0.25:
        lesion_share = _ball_in_white_matter(tissue, voxel_mm, rng)
        gain = rng.uniform(1.2, 1.8) ** rng.choice([1, 1, -1])
        keeps_anatomy = rng.rand() < 0.4
        image = image.lerp(gain * (image if keeps_anatomy else white_intensity), lesion_share)
        tissue[lesion_share > 0.5] = _LESION
    return _Anatomy(
        image=image,
        mask=_object_mask(image),
        tissue=tissue,
        spacing=list(voxel_mm),
        noise=rng.uniform(0.005, 0.035) * noise_reference(intensities),
        is_even=True,
        field_kinds=["none", "brainweb", *_FIELD_KINDS],
    )


def _ball_in_white_matter(tissue: Tensor, voxel_mm: np.ndarray, rng: RandomState) -> Tensor:
    """Return each voxel's share in a soft ball, cut off at the edge of the brain."""
    white_voxels = (tissue == _WHITE).nonzero()
    centre = white_voxels[rng.randint(len(white_voxels))]
    offsets_mm = []
    for axis, side in enumerate(tissue.shape):
        offsets_mm.append((torch.arange(side) - centre[axis]) * voxel_mm[axis])
    distance_mm = torch.stack(torch.meshgrid(offsets_mm, indexing="ij")).square().sum(0).sqrt()
    radius_mm = rng.uniform(15, 33)
    border_mm = rng.uniform(0.4, 2.5)
    brain = gaussian_smooth((tissue > 0).float(), [1.0] * 3).mul(1.5).clamp(max=1)
    return ((radius_mm - distance_mm) / border_mm).sigmoid() * brain


def _std_within(values: Tensor, region: Tensor) -> Tensor:
    """Return the standard deviation in a region, or 0 if that is too small to tell."""
    if region.sum() <= 20:
        return values.new_zeros(())
    return (values[region].var() + 1e-6).sqrt()


def _fitted_log_field(network: Any, image: Tensor, spacing: Tensor) -> Tensor:
    return fit_pairs(prepare_volume(image, np.diag([*spacing.tolist(), 1])), network)


@dataclass(frozen=True, kw_only=True)
class PairFitLoss:
    """The first version's objective: the field's error if it is known, or what can be checked.

    Args:
        whole: Weight of the error in the whole object, beside that in grey and white matter.
        lesion: Weight of the change in a lesion's contrast.
        leftover: Weight of what is left of a field that was added to an uneven scan.
        cv: Weight of that scan's coefficient of variation in white matter.
        cjv: Weight of its coefficient of joint variation.

    Returns:
        Called with a :class:`mbfc.networks.PairFitNet` and a batch of examples from
        :class:`RandPairFitExampled`, the mean loss as a scalar tensor.
    """

    whole: float = 0.25
    lesion: float = 0.3
    leftover: float = 0.6
    cv: float = 0.6
    cjv: float = 0.15

    def __call__(self, network: Any, batch: Batch) -> Tensor:
        losses = []
        for index in range(len(batch["image"])):
            example = {key: values[index] for key, values in batch.items()}
            log_field = _fitted_log_field(network, example["image"], example["spacing"])
            error = log_field - example["field"].log()
            if example["even"]:
                losses.append(self._loss_of_even(example, error))
            else:
                losses.append(self._loss_of_uneven(example, error, network))
        return torch.stack(losses).mean()

    def _loss_of_even(self, example: Batch, error: Tensor) -> Tensor:
        tissue = example["tissue"]
        loss = _std_within(error, tissue > 0) + self.whole * _std_within(error, example["mask"] > 0)
        in_lesion = tissue == _LESION
        in_white = tissue == _WHITE
        if in_lesion.any() and in_white.any():
            loss = loss + self.lesion * (error[in_lesion].mean() - error[in_white].mean()).abs()
        return loss

    def _loss_of_uneven(self, example: Batch, error: Tensor, network: Any) -> Tensor:
        """The scan had an unknown field. Fitting it without the added one should find just that."""
        original = example["image"] / example["field"]
        original_log_field = _fitted_log_field(network, original, example["spacing"])
        loss = self.leftover * _std_within(error - original_log_field, example["mask"] > 0)
        in_white = example["tissue"] == _WHITE
        in_grey = example["tissue"] == _GREY
        if min(in_white.sum(), in_grey.sum()) > 500:
            corrected = original * (-original_log_field).exp()
            white = corrected[in_white]
            grey = corrected[in_grey]
            joint_variation = (white.std() + grey.std()) / (white.mean() - grey.mean()).abs()
            loss = loss + self.cv * white.std() / white.mean()
            loss = loss + self.cjv * joint_variation.clamp(max=3)
        return loss

"""Each paper's own kind of test, on simulated heads and on IXI."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from cases import Case, Estimator, head_paths, volume_of
from numpy.random import RandomState
from torch import Tensor

from mbfc.evaluation import cjv, cv, psnr
from mbfc.evaluation.folder import threshold_dice
from mbfc.fields.generators import random_field
from mbfc.fields.synthesis import add_rician_noise, render, tissue_classes
from mbfc.io.folders import scans_in
from mbfc.io.formats import stem_of
from mbfc.methods import create_method
from mbfc.methods.pipeline import estimate_field


def slice_cases(data: Path, split: str) -> Iterator[Case]:
    """Five axial slices of each head at 1 mm, under the field of each 2D paper."""
    for number, path in enumerate(head_paths(data, split)):
        labels, affine = volume_of(path)
        area = (tissue_classes(labels) == 3).sum((0, 1)).cumsum(0)
        for index, share in enumerate((0.25, 0.4, 0.55, 0.7, 0.85)):
            rng = RandomState([split == "test", number, index, 2])
            where = int(torch.searchsorted(area, int(share * area[-1])))
            yield _slice(stem_of(path), index, labels[..., where], affine, rng)


def _slice(name: str, index: int, labels: Tensor, affine: np.ndarray, rng: RandomState) -> Case:
    clean, bright = render(labels, "t1w", rng, jitter=0.03)
    classes = tissue_classes(labels)
    grey, white, brain = classes == 2, classes == 3, (classes >= 1) & (classes <= 5)

    def shaded(kind: str, strength: float | None, noise: float) -> tuple[Tensor, Tensor]:
        field = random_field(kind, clean.shape, rng, strength=strength, mask=brain)
        return add_rician_noise(clean * field, noise * bright, rng), field

    (gaussian, _), (legendre, _) = shaded("gaussian", None, 0.02), shaded("legendre", 0.7, 0.01)
    level, field = shaded("brainweb", 0.4, 0.01)

    def score(estimate: Estimator) -> dict[str, float]:
        def corrected(image: Tensor) -> Tensor:
            return image / estimate(image[..., None], affine, None)[..., 0]

        restored = corrected(legendre)
        return {
            "gaussian_cv": 100 * cv(corrected(gaussian), white),
            "legendre_psnr": psnr(restored, clean, brain),
            "legendre_psnr_head": psnr(restored, clean, labels > 0),
            **{f"legendre_{k}": 100 * v for k, v in threshold_dice(restored, grey, white).items()},
            "level_cjv": 100 * cjv(corrected(level), grey, white),
            "level_cjv_even": 100 * cjv(level / field, grey, white),
        }

    return Case(name, f"slice {index}", score)


def level_cases(data: Path, split: str) -> Iterator[Case]:
    """BiasNet's test on whole heads at 1 mm: a 40 % field and 1 % noise."""
    for number, path in enumerate(head_paths(data, split)):
        yield _level(stem_of(path), *volume_of(path), RandomState([split == "test", number, 3]))


def _level(name: str, labels: Tensor, affine: np.ndarray, rng: RandomState) -> Case:
    clean, bright = render(labels, "t1w", rng, jitter=0.03)
    classes = tissue_classes(labels)
    grey, white, brain = classes == 2, classes == 3, (classes >= 1) & (classes <= 5)
    field = random_field("brainweb", clean.shape, rng, strength=0.4, mask=brain)
    image = add_rician_noise(clean * field, 0.01 * bright, rng)
    even = 100 * cjv(image / field, grey, white)

    def score(estimate: Estimator) -> dict[str, float]:
        found = 100 * cjv(image / estimate(image, affine, None), grey, white)
        return {"volume_cjv": found, "volume_cjv_even": even}

    return Case(name, "volume", score)


def teacher_cases(data: Path, split: str) -> Iterator[Case]:
    """DeepN4's test: PSNR against N4's result, over the whole volume."""
    for path in scans_in(data / "ixi" / ("test" if split == "test" else "val")):
        yield _teacher(stem_of(path), *volume_of(path))


def _teacher(name: str, image: Tensor, affine: np.ndarray) -> Case:
    taught = image / estimate_field(create_method("n4", {}), image, affine).field
    return Case(
        name,
        "teacher",
        lambda estimate: {"psnr": psnr(image / estimate(image, affine, None), taught)},
    )

"""Each paper's own kind of test, on simulated heads and on real scans."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from cases import Case, Estimator, Head, head_paths, known_case, volume_of
from numpy.random import RandomState
from torch import Tensor

from mbfc.correction.estimate import estimate_field
from mbfc.evaluation import cjv, cnr, cv, psnr
from mbfc.evaluation.folder import threshold_dice
from mbfc.io.discovery.folder_survey import scans_in
from mbfc.io.formats.names import stem_of
from mbfc.methods import create_method
from mbfc.simulation.fields import random_field
from mbfc.simulation.synthesis import add_rician_noise, render, tissue_classes

# The field of each 2D paper: its kind, its strength, and the noise.
SLICE_FIELDS = {
    "gaussian": ("gaussian", None, 0.02),
    "legendre": ("legendre", 0.7, 0.01),
    "level40": ("brainweb", 0.4, 0.01),
    "level60": ("brainweb", 0.6, 0.01),
}


def slice_cases(data: Path, split: str, family: str) -> Iterator[Case]:
    """Five axial T1w slices of each head at 1 mm, under one of ``SLICE_FIELDS``."""
    for number, path in enumerate(head_paths(data, split)):
        labels, affine = volume_of(path)
        area = (tissue_classes(labels) == 3).sum((0, 1)).cumsum(0)
        for index, share in enumerate((0.25, 0.4, 0.55, 0.7, 0.85)):
            rng = RandomState([split == "test", number, index, list(SLICE_FIELDS).index(family)])
            where = int(torch.searchsorted(area, int(share * area[-1])))
            name = f"{family} slice {index}"
            yield _slice(stem_of(path), name, labels[..., where], affine, family, rng)


def _slice(
    subject: str, name: str, labels: Tensor, affine: np.ndarray, family: str, rng: RandomState
) -> Case:
    clean, bright = render(labels, "t1w", rng, jitter=0.03)
    classes = tissue_classes(labels)
    grey, white, brain = classes == 2, classes == 3, (classes >= 1) & (classes <= 5)
    kind, strength, noise = SLICE_FIELDS[family]
    field = random_field(kind, clean.shape, rng, strength=strength, mask=brain)
    image = add_rician_noise(clean * field, noise * bright, rng)

    def score(estimate: Estimator) -> dict[str, float]:
        corrected = image / estimate(image[..., None], affine, None)[..., 0]
        return {
            "cv_gm": 100 * cv(corrected, grey),
            "cv": 100 * cv(corrected, white),
            "cjv": 100 * cjv(corrected, grey, white),
            "psnr": psnr(corrected, clean, labels > 0),
            **{key: 100 * v for key, v in threshold_dice(corrected, grey, white).items()},
        }

    return Case(subject, name, score)


def volume_cases(data: Path, split: str, contrast: str) -> Iterator[Case]:
    """Whole heads at 2 mm, with a 40 % field and 2 % noise."""
    for number, head in enumerate(map(Head.read, head_paths(data, split))):
        yield _volume(head, contrast, RandomState([split == "test", number, 3]))


def _volume(head: Head, contrast: str, rng: RandomState) -> Case:
    clean, bright = head.clean(contrast, rng)
    field = head.field("mild", rng)
    image = 1000 * add_rician_noise(clean * field, 0.02 * bright, rng)
    grey, white = (head.fractions[..., index] > 0.9 for index in (2, 3))

    def score(estimate: Estimator) -> dict[str, float]:
        corrected = image / estimate(image, head.affine, None)
        return {
            "cjv": cjv(corrected, grey, white),
            "cv": 100 * cv(corrected, white),
            "psnr": psnr(corrected, image / field),
        }

    return Case(head.name, f"{contrast} volume", score)


def unshaded_cases(data: Path, split: str) -> Iterator[Case]:
    """Whole T1w heads at 2 mm, with no field and 2 % noise."""
    for number, head in enumerate(map(Head.read, head_paths(data, split))):
        rng = RandomState([split == "test", number, 4])
        clean, bright = head.clean("t1w", rng)
        image, one = 1000 * add_rician_noise(clean, 0.02 * bright, rng), torch.ones_like(clean)
        yield known_case(head.name, "unshaded", ["harm"], image, head.affine, one, head.brain)


def teacher_cases(data: Path, split: str, outside: bool = False) -> Iterator[Case]:
    """DeepN4's test: PSNR against N4's result. ``outside`` takes heads from other scanners."""
    if outside:
        paths = sorted(p for p in data.glob("scans/*_t1w*") if p.name.startswith(("head", "ms")))
        paths = [path for path in paths if "mask" not in path.name]
    else:
        paths = scans_in(data / "ixi" / ("test" if split == "test" else "val"))
    for path in paths:
        yield _teacher(path, None if outside else path.name.replace("T1w", "tissue"))


def _teacher(path: Path, labels: str | None) -> Case:
    def score(estimate: Estimator) -> dict[str, float]:
        image, affine = volume_of(path)
        taught = image / estimate_field(create_method("n4", {}), image, affine).field
        corrected = image / estimate(image, affine, None)
        found = {"psnr_n4": psnr(corrected, taught)}
        if labels:
            tissue, _ = volume_of(path.with_name(labels))
            found["cnr"] = cnr(corrected, tissue == 2, tissue == 3)
        return found

    return Case(stem_of(path), "against N4", score)

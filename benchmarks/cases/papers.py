"""Each paper's own kind of test, on simulated heads and on real scans."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor

from benchmarks.cases.base import Case, Estimator, known_field_case, read_volume, simulate_scan
from benchmarks.cases.heads import NOISE, Head, head_paths
from benchmarks.cases.scans import ixi_paths, ixi_tissues
from mbfc.correction.estimate import estimate_field
from mbfc.evaluation import cjv, cnr, cv, psnr
from mbfc.evaluation.one_scan import threshold_dice
from mbfc.io.formats.names import stem_of
from mbfc.methods import create_method
from mbfc.simulation.fields import random_field
from mbfc.simulation.synthesis import BRAIN, TISSUES, add_rician_noise, render, tissue_classes


class SliceRecipe(NamedTuple):
    """The field, the noise and the contrast with which a paper tests its 2D network."""

    kind: str
    strength: float | None
    noise: float
    contrast: str = "t1w"


SLICE_RECIPES = {
    "gaussian": SliceRecipe("gaussian", None, 0.02),
    "legendre": SliceRecipe("legendre", 0.7, 0.01),
    "level40": SliceRecipe("brainweb", 0.4, 0.01),
    "level60": SliceRecipe("brainweb", 0.6, 0.01),
    "legendre_t2w": SliceRecipe("legendre", 0.7, 0.01, "t2w"),
}
_WHITE_MATTER_BELOW = (0.25, 0.4, 0.55, 0.7, 0.85)  # The share that lies below each test slice.
_GREY, _WHITE = TISSUES.index("grey"), TISSUES.index("white")


def slice_cases(data: Path, split: str, *, recipe: str) -> Iterator[Case]:
    """Yield five axial slices of each head at 1 mm, under one of ``SLICE_RECIPES``."""
    recipe_number = list(SLICE_RECIPES).index(recipe)
    for head_number, path in enumerate(head_paths(data, split)):
        labels, affine = read_volume(path)
        white_below = (tissue_classes(labels) == _WHITE).sum((0, 1)).cumsum(0)
        for slice_number, share in enumerate(_WHITE_MATTER_BELOW):
            rng = RandomState([split == "test", head_number, slice_number, recipe_number])
            height = int(torch.searchsorted(white_below, int(share * white_below[-1])))
            name = f"{recipe} slice {slice_number}"
            yield _slice_case(
                stem_of(path), name, labels[..., height], affine, SLICE_RECIPES[recipe], rng
            )


def _slice_case(
    subject: str,
    name: str,
    labels: Tensor,
    affine: np.ndarray,
    recipe: SliceRecipe,
    rng: RandomState,
) -> Case:
    clean, brightness = render(labels, recipe.contrast, rng, jitter=0.03)
    classes = tissue_classes(labels)
    grey, white = classes == _GREY, classes == _WHITE
    brain = (classes >= 1) & (classes <= len(BRAIN))
    field = random_field(recipe.kind, clean.shape, rng, strength=recipe.strength, mask=brain)
    image = add_rician_noise(clean * field, recipe.noise * brightness, rng)

    def score(estimate: Estimator) -> dict[str, float]:
        corrected = image / estimate(image[..., None], affine, None)[..., 0]
        return {
            "cv_gm": 100 * cv(corrected, grey),
            "cv": 100 * cv(corrected, white),
            "cjv_percent": 100 * cjv(corrected, grey, white),
            "psnr": psnr(corrected, clean, labels > 0),
            "dice_wm": 100 * threshold_dice(corrected, grey, white)["dice_wm"],
        }

    return Case(subject, name, score)


def volume_cases(data: Path, split: str, *, contrast: str) -> Iterator[Case]:
    """Yield whole heads at 2 mm, with a mild field and noise."""
    for number, path in enumerate(head_paths(data, split)):
        yield _volume_case(Head.read(path), contrast, RandomState([split == "test", number, 3]))


def _volume_case(head: Head, contrast: str, rng: RandomState) -> Case:
    clean, brightness = head.clean(contrast, rng)
    field = head.field("mild", rng)
    image = simulate_scan(clean, field, NOISE * brightness, rng)
    grey, white = head.pure("grey"), head.pure("white")

    def score(estimate: Estimator) -> dict[str, float]:
        corrected = image / estimate(image, head.affine, None)
        return {
            "cjv": cjv(corrected, grey, white),
            "cv": 100 * cv(corrected, white),
            "psnr": psnr(corrected, image / field),
        }

    return Case(head.name, f"{contrast} volume", score)


def unshaded_cases(data: Path, split: str) -> Iterator[Case]:
    """Yield whole T1-weighted heads at 2 mm, with noise and no field."""
    for number, path in enumerate(head_paths(data, split)):
        head = Head.read(path)
        rng = RandomState([split == "test", number, 4])
        clean, brightness = head.clean("t1w", rng)
        no_field = torch.ones_like(clean)
        yield known_field_case(
            head.name,
            "unshaded",
            metrics=["invented_simulated"],
            image=simulate_scan(clean, no_field, NOISE * brightness, rng),
            affine=head.affine,
            field=no_field,
            region=head.brain,
        )


def ixi_against_n4_cases(data: Path, split: str) -> Iterator[Case]:
    """Yield DeepN4's test on IXI's heads: how near the result is to N4's."""
    for path in ixi_paths(data, split):
        yield _against_n4_case(path, has_tissue_map=True)


def other_scanners_against_n4_cases(data: Path, split: str) -> Iterator[Case]:
    """Yield the same test on T1-weighted heads from other scanners. All are test data."""
    if split != "test":
        return
    for path in sorted(data.glob("scans/*_t1w*")):
        if path.name.startswith(("head", "ms")) and "mask" not in path.name:
            yield _against_n4_case(path, has_tissue_map=False)


def _against_n4_case(path: Path, *, has_tissue_map: bool) -> Case:
    def score(estimate: Estimator) -> dict[str, float]:
        image, affine = read_volume(path)
        corrected_by_n4 = image / estimate_field(create_method("n4", {}), image, affine).field
        corrected = image / estimate(image, affine, None)
        scores = {"psnr_n4": psnr(corrected, corrected_by_n4)}
        if has_tissue_map:
            cortex, white = ixi_tissues(path)
            scores["cnr"] = cnr(corrected, cortex, white)
        return scores

    return Case(stem_of(path), "against N4", score)

"""What the default method promises beyond the contract."""

from functools import cache

import numpy as np
import pytest
import torch
from helpers import assert_same, error
from numpy.random import RandomState

import mbfc
from mbfc.fields.generators import random_field
from mbfc.fields.phantom import phantom_labels
from mbfc.fields.synthesis import add_rician_noise, render

LABELS = phantom_labels(3)[:, :, 10:].numpy()
BRAIN = np.isin(LABELS, [2, 3])


@cache
def head(contrast="t1w", kind="coil"):
    rng = RandomState(5)
    clean, bright = render(torch.tensor(LABELS), contrast, rng)
    field = (
        random_field(kind, clean.shape, rng, strength=0.3, mask=torch.tensor(LABELS > 0))
        if kind
        else clean * 0 + 1
    )
    return add_rician_noise(clean * field, 0.02 * bright, rng).numpy(), field.numpy()


@cache
def usual():
    return mbfc.correct(head()[0])


@pytest.mark.parametrize(
    ("contrast", "kind"), [("t1w", "7t"), ("t2w", "coil"), ("pd", "coil"), ("flair", "7t")]
)
def test_a_strong_field_is_found_in_any_contrast(contrast, kind):
    image, field = head(contrast, kind)
    result = mbfc.correct(image)
    assert error(result.field, field, BRAIN) < 0.025
    assert not result.warnings


def test_an_even_head_is_left_alone():
    assert mbfc.correct(head("t1w", None)[0]).strength < 0.01


def test_flips_and_axis_order_do_not_matter_even_without_an_affine():
    turned = mbfc.correct(head()[0].transpose(2, 0, 1)[::-1, :, ::-1]).field
    assert_same(turned[::-1, :, ::-1].transpose(1, 2, 0), usual().field, 2e-3)


def test_a_hot_voxel_moves_nothing():
    image = head()[0].copy()
    image[48, 40, 50] = 1e6
    assert_same(mbfc.correct(image).field[BRAIN], usual().field[BRAIN], 2e-3)


def test_a_skull_stripped_head_works():
    image, field = head()
    assert error(mbfc.correct(image * BRAIN).field, field, BRAIN) < 0.02


@pytest.mark.parametrize(
    "cut", [np.s_[..., ::4], np.s_[..., 40:46], np.s_[:, 60:61]], ids=["thick", "slab", "slice"]
)
def test_part_of_a_head_works(cut):
    image, field = head()
    spacing = [2, 2, 2 * (cut[-1].step or 1)]
    assert error(mbfc.correct(image[cut], spacing=spacing).field, field[cut], BRAIN[cut]) < 0.035


def test_a_bright_lesion_keeps_its_contrast():
    lesion = ((np.indices(LABELS.shape).T - [62, 60, 50]) ** 2).sum(-1).T < 14**2
    assert lesion.sum() > 0.05 * BRAIN.sum()
    image, field = head()
    ratio = mbfc.correct(np.where(lesion, 1.4 * field, image)).field / field
    assert ratio[lesion].mean() == pytest.approx(ratio[BRAIN & ~lesion].mean(), rel=0.03)


def test_weights_decide_whose_evidence_counts():
    image, field = head()
    left = np.arange(len(image))[:, None, None] < 48
    misleading = np.where(left, image, image * np.linspace(0.7, 1.4, image.shape[1])[:, None])
    errors = [
        error(
            mbfc.correct(misleading, weights=BRAIN * np.where(left, 1, weight)).field,
            field,
            BRAIN & left,
        )
        for weight in (1, 1e-3)
    ]
    assert errors[1] < 0.7 * errors[0]


@pytest.mark.parametrize(
    "image",
    [RandomState(0).rayleigh(size=(40, 40, 40)), RandomState(0).rand(6, 6) + 5],
    ids=["noise", "tiny"],
)
def test_it_warns_when_it_has_too_little_to_go_on(image):
    assert any("too little to go on" in warning for warning in mbfc.correct(image).warnings)

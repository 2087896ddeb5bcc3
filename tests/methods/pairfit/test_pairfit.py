"""What the default method promises beyond the contract."""

from functools import cache

import numpy as np
import pytest
import torch
from helpers import ROOT, assert_same, error, load, refuses, save, succeeds
from monai import bundle
from numpy.random import RandomState

import mbfc
from mbfc.simulation.fields import gaussian_pattern, random_field
from mbfc.simulation.phantom import phantom_labels
from mbfc.simulation.synthesis import add_rician_noise, render
from mbfc.transforms import CorrectBiasField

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


def test_the_background_is_not_amplified_and_the_field_has_no_edges():
    image = np.pad(head()[0] * (LABELS > 0), 24)[::2, ::2, ::2]
    log_field = np.log(mbfc.correct(image).field)
    assert log_field[image > 0].min() < -0.4
    assert min(log_field.take(end, axis).min() for axis in range(3) for end in (0, -1)) > -0.25
    assert max(np.abs(np.diff(log_field, 2, axis)).max() for axis in range(3)) < 0.06


def test_a_tissues_own_slow_change_is_partly_kept_and_more_so_with_a_high_stiffness():
    rng, image = RandomState(3), head("t2w", None)[0][::2, ::2, ::2]
    own = sum(gaussian_pattern(image.shape, rng, length) for length in (0.03, 0.08, 0.2)).numpy()
    usual_strength = mbfc.correct(image * np.exp(0.04 * own)).strength
    assert usual_strength < 0.6 * (0.04 * own[BRAIN[::2, ::2, ::2]]).std()
    assert mbfc.correct(image * np.exp(0.04 * own), stiffness=30).strength < 0.8 * usual_strength


def test_stiffness_trades_detail_for_smoothness():
    image, field = (values[::2, ::2, ::2] for values in head())
    fields = [mbfc.correct(image, stiffness=value).field for value in (0.01, 1, 100, 1e6)]
    inside = BRAIN[::2, ::2, ::2]
    bends = [np.diff(np.log(found), 3, 0)[inside[1:-2]].std() for found in fields]
    assert bends == sorted(bends, reverse=True)
    assert bends[0] > 3 * bends[-1]
    assert error(fields[1], field, inside) < 0.5 * error(fields[-1], field, inside)


@pytest.mark.parametrize("value", [0, -1, "nan", "inf"])
def test_a_stiffness_out_of_range_is_refused(scan, value):
    refuses("correct", scan, "-o", "o.nii", "-O", f"stiffness={value}", saying="stiffness must be")


@cache
def stepped(axis, thickness):
    """A head whose slices alternate in brightness, and vary at random besides."""
    cut = tuple(slice(None, None, 2 * thickness if a == axis else 2) for a in range(3))
    image, field, inside = (values[cut] for values in (*head(), BRAIN))
    count = image.shape[axis]
    gains = np.exp(0.06 * (-1.0) ** np.arange(count) + RandomState(1).normal(0, 0.05, count))
    gains = gains.astype("f4").reshape(-1, *[1] * (2 - axis))
    return image * gains, field * gains, inside, [step.step for step in cut]


@pytest.mark.parametrize(("axis", "thickness"), [(0, 1), (1, 1), (2, 1), (2, 2)])
def test_slice_gains_remove_steps_along_whichever_axis_has_them(axis, thickness):
    image, field, inside, spacing = stepped(axis, thickness)
    assert error(mbfc.correct(image, spacing=spacing).field, field, inside) > 0.06
    assert (
        error(mbfc.correct(image, spacing=spacing, slice_gains=True).field, field, inside) < 0.035
    )


def test_slice_gains_invent_no_steps():
    image = head("t1w", None)[0][::2, ::2, ::2]
    assert (
        error(mbfc.correct(image, slice_gains=True).field, image * 0 + 1, BRAIN[::2, ::2, ::2])
        < 0.01
    )


def test_both_options_work_by_every_route():
    image, options = stepped(2, 1)[0], {"stiffness": 30, "slice_gains": True}
    expected = mbfc.correct(image, **options).corrected
    assert not np.allclose(expected, mbfc.correct(image, slice_gains=True).corrected, rtol=1e-3)
    save("in/a.nii", image, np.eye(4))
    succeeds("correct", "in/a.nii", "-o", "a.nii", "-O", "stiffness=30", "-O", "slice_gains=true")
    config = str(ROOT / "bundles/pairfit/configs/inference.json")
    bundle.run(
        config_file=config, logging_file=False, dataset_dir="in", stiffness=30, slice_gains="true"
    )
    transformed = CorrectBiasField(**options)(torch.tensor(image)[None])[0]
    for found in (load("a.nii"), load("eval/a.nii"), transformed):
        assert_same(found, expected, 1e-4)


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

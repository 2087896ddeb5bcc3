"""Each measure, on phantoms whose truth is known."""

import numpy as np
import pytest
from helpers import coordinates, phantom
from hypothesis import given
from hypothesis import strategies as st

from mbfc.cohort.qc.flags import LIMITS
from mbfc.cohort.qc.measures import blocks, measure_correction

HEAD = phantom((56, 48, 40))
X, Y, Z = coordinates(HEAD.clean.shape)
SPACING = (3.0, 3.5, 4.0)
NO_FIELD = np.ones_like(HEAD.clean)
DIP_MIDDLE = (14, 24, 20)


def measure(image, field=NO_FIELD, foreground=HEAD.mask):
    return measure_correction(image, field, foreground, SPACING)[0]


def field_of_strength(strength):
    pattern = X + 0.6 * Y**2 - 0.5 * Z
    return np.exp(strength * pattern / pattern[HEAD.mask].std())


def distance_from(voxel):
    offsets = np.moveaxis(np.indices(HEAD.clean.shape), 0, -1) - voxel
    return np.linalg.norm(offsets * SPACING, axis=-1)


def dip(depth):
    return 1 - depth * np.exp(-((distance_from(DIP_MIDDLE) / 18) ** 2) / 2)


def alternate_gains(axis, gain):
    gains = np.ones_like(HEAD.clean)
    np.moveaxis(gains, axis, 0)[::2] = gain
    return gains


def test_anatomy_alone_is_below_every_limit():
    measures = measure(HEAD.clean)
    assert measures.shading_before < 0.01
    assert not [name for name, limit in LIMITS.items() if getattr(measures, name) > limit / 2]


@pytest.mark.parametrize("strength", [0.05, 0.3])
def test_shading_before_is_the_strength_of_the_true_field(strength):
    measures = measure(HEAD.clean * field_of_strength(strength))
    assert measures.shading_before == pytest.approx(strength, rel=0.1)


@pytest.mark.parametrize(("removed", "left"), [(0.3, 0), (0.2, 0.1), (-0.1, 0.4)])
def test_shading_after_is_what_the_correction_left(removed, left):
    measures = measure(HEAD.clean * field_of_strength(0.3), field_of_strength(removed))
    assert measures.shading_after == pytest.approx(left, abs=0.02)


def test_shading_outside_the_foreground_does_not_count():
    shaded_on_the_right = HEAD.clean * np.exp(X.clip(min=0))
    assert measure(shaded_on_the_right, foreground=HEAD.mask & (X < -0.15)).shading_before < 0.01


def test_a_strong_polynomial_field_is_not_rough():
    assert measure(HEAD.clean, field_of_strength(0.5)).roughness < 0.02


def test_roughness_is_the_size_of_a_ripple_in_the_field():
    ripple = 0.2 * np.sin(9 * X)
    measures = measure(HEAD.clean, field_of_strength(0.3) * np.exp(ripple))
    assert measures.roughness == pytest.approx(ripple[HEAD.mask].std(), rel=0.2)


@pytest.mark.parametrize("axis", range(3))
def test_alternate_slices_step_by_what_they_lack(axis):
    measures = measure(HEAD.image * alternate_gains(axis, 0.7))
    assert measures.slice_step == pytest.approx(0.3, abs=0.02)


def test_one_dark_band_of_slices_is_a_step():
    assert measure(HEAD.clean * np.where(Z > 0, 0.75, 1)).slice_step == pytest.approx(
        0.25, abs=0.02
    )


def test_a_steep_smooth_field_is_no_step():
    assert measure(HEAD.clean * np.exp(3 * Z)).slice_step < 0.02


def test_the_dark_outer_slices_of_a_slab_are_no_step():
    slab = np.s_[..., 15:25]
    image = HEAD.clean[slab] * [0.6, *[1] * 8, 0.6]
    assert measure(image, NO_FIELD[slab], HEAD.mask[slab]).slice_step < 0.02


def test_steps_that_the_field_removes_are_in_the_scan_but_not_in_the_result():
    gains = alternate_gains(2, 0.7)
    measures = measure(HEAD.clean * gains, gains)
    assert (measures.slice_step, measures.slice_step_after) == pytest.approx((0.3, 0), abs=0.02)


@pytest.mark.parametrize("share", [0.05, 0.2])
def test_clipping_is_the_share_of_the_foreground_that_was_clipped(share):
    clipped = HEAD.image.clip(max=np.quantile(HEAD.image[HEAD.mask], 1 - share))
    assert measure(clipped).clipping == pytest.approx(share, abs=0.005)


def test_a_hot_voxel_does_not_hide_clipping():
    clipped = HEAD.image.clip(max=np.quantile(HEAD.image[HEAD.mask], 0.8))
    clipped[28, 24, 20] *= 5
    assert measure(clipped).clipping == pytest.approx(0.2, abs=0.005)


@pytest.mark.parametrize("share", [0.1, 0.3])
def test_noise_is_its_sd_over_the_mean_signal(share):
    noise = np.random.default_rng(1).normal(0, share * HEAD.clean[HEAD.mask].mean(), X.shape)
    assert measure((HEAD.clean + noise).clip(min=0)).noise == pytest.approx(share, rel=0.2)


def test_alternate_slices_are_not_noise():
    assert measure(HEAD.clean * alternate_gains(0, 0.7)).noise < 0.02


def test_a_deeper_dropout_reads_higher_but_not_too_high():
    readings = [measure(HEAD.image * dip(depth)).dropout for depth in (0.3, 0.8)]
    assert readings[0] < LIMITS["dropout"] < readings[1] < 0.8


def test_a_dropout_is_found_where_it_is():
    _, voxel = measure_correction(HEAD.image * dip(0.8), NO_FIELD, HEAD.mask, SPACING)
    assert distance_from(DIP_MIDDLE)[voxel] < 12


def test_a_dropout_with_a_sharp_edge_is_found():
    darkened = HEAD.image * np.where(distance_from((22, 24, 20)) < 30, 0.2, 1)
    assert measure(darkened).dropout > LIMITS["dropout"]


def test_a_strong_field_does_not_hide_a_dropout():
    dipped = HEAD.mask * dip(0.6)
    under_field = measure(dipped * np.exp(Y + Z))
    assert under_field.dropout == pytest.approx(measure(dipped).dropout, abs=0.05)


def test_a_cavity_is_no_dropout():
    hollow = HEAD.image * (distance_from((22, 24, 20)) > 30)
    assert measure(hollow, foreground=hollow > 0).dropout < LIMITS["dropout"] / 2


def test_the_dark_middle_of_an_array_coil_is_no_dropout():
    assert measure(HEAD.mask * np.exp(2 * (X**2 + Y**2 + Z**2))).dropout < 0.05


@pytest.mark.parametrize("gain", [1e-6, 1e6])
def test_no_measure_depends_on_the_unit_of_intensity(gain):
    image = HEAD.image * dip(0.5)
    assert vars(measure(gain * image)) == pytest.approx(vars(measure(image)), abs=2e-3)


def test_a_scan_that_is_too_large_to_sample_whole_reads_the_same(monkeypatch):
    monkeypatch.setattr(blocks, "_MOST_SAMPLES", 20_000)
    image = HEAD.clean * field_of_strength(0.3)
    assert measure(image).shading_before == pytest.approx(0.3, rel=0.1)
    _, voxel = measure_correction(image * dip(0.8), NO_FIELD, HEAD.mask, SPACING)
    assert distance_from(DIP_MIDDLE)[voxel] < 16


@pytest.mark.filterwarnings("error")
@given(
    shape=st.tuples(st.integers(1, 9), st.integers(2, 9), st.integers(2, 9)).flatmap(
        st.permutations
    ),
    spacing=st.tuples(*[st.floats(0.05, 20)] * 3),
    filled=st.sampled_from([0, 0.02, 0.5, 1]),
)
def test_any_small_image_has_finite_measures(shape, spacing, filled):
    rng = np.random.default_rng(0)
    image = rng.random(shape) * (rng.random(shape) < filled)
    measures, voxel = measure_correction(image, np.ones(shape), image > 0, spacing)
    assert all(0 <= value < np.inf for value in vars(measures).values())
    assert all(0 <= index < length for index, length in zip(voxel, shape, strict=True))

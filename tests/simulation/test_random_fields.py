"""Random fields have the strength and the shape that their kind promises."""

import numpy as np
import pytest
import torch
from builders.random_arrays import seeds
from helpers import phantom
from hypothesis import given
from hypothesis import strategies as st
from numpy.random import RandomState

from mbfc.simulation.fields import STRENGTHS, gaussian_pattern, random_field

LABELS = torch.tensor(phantom((20, 20, 20)).labels)
OBJECT, RIM, MIDDLE = LABELS > 0, LABELS == 1, LABELS == 3


def draw(kind, strength=None, seed=1):
    return random_field(kind, OBJECT.shape, RandomState(seed), strength=strength, mask=OBJECT)


def draw_many(kind):
    return torch.stack([draw(kind, seed=seed) for seed in range(30)])


@pytest.mark.parametrize("kind", STRENGTHS)
@given(shape=st.lists(st.integers(6, 16), min_size=2, max_size=3), seed=seeds)
def test_a_field_is_positive_and_lies_around_1(kind, shape, seed):
    field = random_field(kind, shape, RandomState(seed))
    assert field.shape == tuple(shape)
    assert 0 < field.min() < 1 < field.max() < 60


@pytest.mark.parametrize("kind", STRENGTHS)
def test_the_seed_decides_the_field(kind):
    assert torch.equal(draw(kind, seed=1), draw(kind, seed=1))
    assert not torch.equal(draw(kind, seed=1), draw(kind, seed=2))


def test_a_gaussian_fields_strength_is_its_largest_departure_from_1():
    assert (draw("gaussian", 0.3) - 1).abs().max() == pytest.approx(0.3, abs=1e-5)


def test_a_legendre_field_spans_its_strength_in_the_field_of_view():
    assert draw("legendre", 0.7).aminmax() == pytest.approx((0.3, 1.7), abs=1e-5)


def test_a_brainweb_field_spans_half_its_strength_in_the_object():
    assert draw("brainweb", 0.4)[OBJECT].aminmax() == pytest.approx((0.8, 1.2), abs=1e-5)


@pytest.mark.parametrize("kind", ["coil", "7t", "falloff"])
def test_a_physical_fields_strength_is_the_spread_of_its_logarithm_in_the_object(kind):
    assert draw(kind, 0.4)[OBJECT].log().std() == pytest.approx(0.4, abs=1e-4)


def test_receive_arrays_brighten_the_rim_on_any_side():
    fields = draw_many("coil")
    assert fields[:, RIM].mean() > 1.05 * fields[:, MIDDLE].mean()
    brightest_voxels = fields[:, OBJECT].argmax(dim=1)
    assert len(brightest_voxels.unique()) > 20


def test_7_tesla_brightens_the_middle():
    fields = draw_many("7t")
    assert fields[:, MIDDLE].mean() > 1.3 * fields[:, RIM].mean()


@given(seeds)
def test_a_falloff_has_one_plateau_and_no_dip(seed):
    log_field = random_field("falloff", (24, 20), RandomState(seed)).log()
    for axis in (0, 1):
        assert log_field.diff(n=2, dim=axis).max() < 1e-4


def test_points_of_a_gaussian_pattern_one_length_apart_have_the_stated_covariance():
    rng = RandomState(0)
    patterns = torch.stack([gaussian_pattern((11, 3), rng, length=0.4) for _ in range(1500)])
    assert (patterns[:, 2] * patterns[:, 6]).mean() == pytest.approx(np.exp(-np.pi / 4), abs=0.06)

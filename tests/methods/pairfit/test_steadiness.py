"""One body gets one correction, whatever else about its scan changes."""

from itertools import pairwise

import numpy as np
import pytest
from builders.bodies import marbled_body
from helpers import assert_same, coordinates, error
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import mbfc
from mbfc.methods import create_method
from mbfc.methods.pairfit.learnt.parameters import load_parameters

seeds = st.integers(0, 2**16)
widths = st.tuples(st.integers(0, 9), st.integers(0, 9))


def test_the_shipped_weights_withhold_nothing():
    assert not load_parameters(create_method("pairfit", {}).weights_file).has_gate


@settings(max_examples=4)
@given(st.tuples(widths, widths, widths), seeds, st.booleans())
def test_a_border_of_zeros_changes_nothing(border, seed, with_mask):
    body = marbled_body((30, 26, 12), seed, fills_view=True)
    mask = body.radius < 0.7
    plain = mbfc.correct(body.image, mask=mask if with_mask else None).field
    padded_mask = np.pad(mask, border) if with_mask else None
    padded = mbfc.correct(np.pad(body.image, border), mask=padded_mask).field
    inner = tuple(slice(start, -stop or None) for start, stop in border)
    assert error(padded[inner], plain, mask) < 0.003


@settings(max_examples=2, phases=[Phase.generate])  # Shrinking a seed would only take time.
@given(seeds)
def test_the_field_grows_with_the_true_one_and_never_jumps(seed):
    body = marbled_body((28, 26, 20), seed, texture=0.06)
    pattern = np.log(body.field) / np.log(body.field)[body.inside].std()
    fields = [mbfc.correct(body.clean * np.exp(n / 100 * pattern)).field for n in range(0, 9, 2)]
    changes = [error(after, before, body.inside) for before, after in pairwise(fields)]
    assert max(changes) < 1.3 * 0.02
    assert min(changes) > 0.3 * 0.02


def test_half_the_resolution_gives_nearly_the_same_field():
    def halved(values):
        return values.reshape(24, 2, 22, 2, -1).mean((1, 3))

    body = marbled_body((48, 44, 16), texture=0.03)
    fine = mbfc.correct(body.image, spacing=[1, 1, 3]).field
    coarse = mbfc.correct(halved(body.image), spacing=[2, 2, 3]).field
    assert error(coarse, halved(fine), halved(body.inside) == 1) < 0.03


def test_a_diffuse_lesion_keeps_most_of_its_contrast():
    body = marbled_body((40, 40, 32), texture=0.03)
    x, y, z = coordinates(body.image.shape)
    bump = np.log1p(0.3 * np.exp(-0.5 * ((x - 0.2) ** 2 + y**2 + z**2) / 0.13**2))
    change = np.log(mbfc.correct(body.image * np.exp(bump)).field / mbfc.correct(body.image).field)
    core, rest = bump > 0.5 * bump.max(), body.inside & (bump < 0.01 * bump.max())
    assert (change[core].mean() - change[rest].mean()) / bump[core].mean() < 0.3


@pytest.mark.parametrize("axis", [0, 2])
def test_a_second_object_does_not_bend_the_field(axis):
    body = marbled_body((28, 26, 24), texture=0.08)
    bottle = 3 * (body.radius < 0.7) / body.field**2
    both = mbfc.correct(np.concatenate([body.image, bottle], axis)).field
    first = both.take(range(body.image.shape[axis]), axis)
    assert error(first, mbfc.correct(body.image).field, body.inside) < 0.003


def test_two_like_objects_end_up_equally_bright():
    body = marbled_body((26, 26, 24))
    pair = np.concatenate([body.clean, body.clean])
    ramp = np.exp(np.linspace(-0.3, 0.3, len(pair)))[:, None, None]
    first, second = np.split(mbfc.correct(pair * ramp).corrected, 2)
    assert_same(first[body.inside].mean(), second[body.inside].mean(), 0.03)

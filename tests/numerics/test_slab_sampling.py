"""Sampling slab by slab, and fields that are kept separable."""

import numpy as np
import pytest
from helpers import assert_same
from hypothesis import given
from hypothesis import strategies as st
from numpy.random import RandomState

from mbfc.backend import arrays
from mbfc.numerics.grids import Grid
from mbfc.numerics.separable import Separable, marginals

shapes = st.tuples(*[st.integers(1, 20)] * 3)
seeds = st.integers(0, 2**16)


@given(shapes, shapes, seeds)
def test_sampling_in_slabs_equals_sampling_at_once(shape, size, seed):
    values, grid = RandomState(seed).rand(*shape), Grid.stretched(shape, size)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arrays, "_SLAB", 1)
        found = grid.sample_slabs(values, lambda rows: [values[rows], values[rows] > 0.5])
    np.testing.assert_allclose(found, grid.sample(np.stack([values, values > 0.5])), atol=1e-12)
    for axis, sums in enumerate(marginals(values > 0.5)):
        np.testing.assert_array_equal(sums, (values > 0.5).sum(tuple({0, 1, 2} - {axis})))


@given(shapes, st.permutations(range(3)), st.sets(st.integers(0, 2)), seeds)
def test_a_separable_field_turns_and_adds_as_its_voxels_do(shape, order, flips, seed):
    rng = RandomState(seed)
    field = Separable(
        rng.rand(2, 3, 4),
        [rng.dirichlet([1] * k, n) for k, n in zip((2, 3, 4), shape, strict=True)],
    )
    dense, profile = field.dense(), rng.rand(shape[1])
    assert_same(field[1:], dense[1:])
    assert_same(
        field.rearranged(order, flips).dense(), np.flip(dense, tuple(flips)).transpose(order)
    )
    assert_same(field.plus(profile, 1).dense(), dense + profile[:, None])

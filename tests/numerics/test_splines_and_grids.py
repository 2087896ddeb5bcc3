"""Laws of splines, of separable maps and of working grids."""

from functools import reduce

import numpy as np
import pytest
import torch
from builders.random_arrays import shapes, white_noise
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from mbfc.numerics.grids import Grid, repeated_axis
from mbfc.numerics.separable import contract
from mbfc.numerics.spline import refinement, spline_basis

span_counts, orders, cell_counts = st.integers(1, 9), st.integers(1, 5), st.integers(1, 14)


@given(span_counts, orders)
def test_the_basis_equals_scipys(spans, order):
    positions = np.linspace(0, spans, 31)
    knots = np.arange(-order, spans + order + 1.0)
    expected = BSpline.design_matrix(positions, knots, order).toarray()
    np.testing.assert_allclose(spline_basis(positions, spans, order), expected, atol=1e-12)


@given(span_counts, orders)
def test_refinement_keeps_the_spline(spans, order):
    positions = torch.linspace(0, spans, 31, dtype=torch.float64)
    fine_basis = spline_basis(2 * positions, 2 * spans, order)
    refined = fine_basis @ torch.tensor(refinement(spans, order))
    torch.testing.assert_close(refined, spline_basis(positions, spans, order))


@given(shapes, st.integers(1, 20))
def test_contraction_equals_the_kronecker_product(shape, rows):
    values = white_noise(shape)
    matrices = [white_noise((rows, length), seed=length) for length in shape]
    expected = reduce(torch.kron, matrices) @ values.flatten()
    torch.testing.assert_close(contract(values, matrices).flatten(), expected)


def coarser_grid(shape, cells):
    return Grid.stretched(shape, [min(cells, length) for length in shape])


@given(shapes, cell_counts)
def test_averaging_keeps_the_mean(shape, cells):
    values = white_noise(shape)
    torch.testing.assert_close(coarser_grid(shape, cells).sample(values).mean(), values.mean())


@given(shapes, cell_counts)
def test_averaging_commutes_with_a_flip(shape, cells):
    values, grid = white_noise(shape), coarser_grid(shape, cells)
    torch.testing.assert_close(grid.sample(values.flip(0)), grid.sample(values).flip(0))


@given(shapes, cell_counts)
def test_a_constant_survives_averaging_and_restoring(shape, cells):
    constant, grid = torch.full(shape, 3.0), coarser_grid(shape, cells)
    torch.testing.assert_close(grid.restore(grid.sample(constant)), constant)


def test_a_thick_slice_does_not_set_the_size_of_a_cube():
    assert Grid.cube((20, 10, 1), spacing=(1, 1, 100), size=10).step[:2] == (2, 2)


@pytest.mark.parametrize("axis", range(3))
def test_a_cube_that_repeats_a_slice_is_recognised(axis):
    cube = white_noise((6, 6, 6))
    assert repeated_axis(cube) is None
    assert repeated_axis(cube.narrow(axis, 0, 1).expand_as(cube)) == axis

"""The algebra under PairFit's solver agrees with the sums that it stands for."""

import numpy as np
import pytest
from helpers import SMALL
from hypothesis import given
from hypothesis import strategies as st
from numpy.random import RandomState

from mbfc.correction.prepare import prepare_volume
from mbfc.methods.pairfit.cells import coarse_and_fine_cells
from mbfc.methods.pairfit.differences import Differences, Penalty
from mbfc.methods.pairfit.lattice import Coefficients, Lattice
from mbfc.methods.pairfit.learnt.cell_terms import CellTerms
from mbfc.methods.pairfit.outline import find_outline
from mbfc.methods.pairfit.packing import diagonal, unpack_sum
from mbfc.methods.pairfit.pairs import Pairs

lattice_shapes = st.tuples(*[st.sampled_from([1, 4, 5, 7])] * 3)
seeds = st.integers(0, 99)


def unpacked(packed, shape):
    matrix = np.zeros([np.prod(shape)] * 2)
    unpack_sum([packed], shape, into=matrix)
    return matrix


@given(lattice_shapes, seeds)
def test_a_penaltys_matrix_gives_its_value_and_its_gradient(shape, seed):
    rng, differences = RandomState(seed), Differences(shape, 3)
    values, penalty = rng.rand(*shape), Penalty(differences, rng.rand(*differences.order.shape))
    matrix, vector = unpacked(penalty.packed_matrix(), shape), values.ravel()
    np.testing.assert_allclose(matrix @ vector, penalty.half_gradient(values).ravel(), atol=1e-9)
    squares = penalty.stiffness * differences.of(values) ** 2
    assert vector @ matrix @ vector == pytest.approx(squares.sum())


@given(lattice_shapes, seeds)
def test_the_first_corner_of_a_packed_matrix_is_its_diagonal(shape, seed):
    differences = Differences(shape, 3)
    packed = Penalty(differences, RandomState(seed).rand(*differences.order.shape)).packed_matrix()
    np.testing.assert_allclose(diagonal(packed, shape).ravel(), unpacked(packed, shape).diagonal())


@pytest.mark.parametrize("axis", range(3))
def test_the_sums_over_pairs_are_those_of_a_plain_least_squares_problem(axis):
    rng, volume = RandomState(axis), prepare_volume(SMALL.image, np.eye(4))
    cells = coarse_and_fine_cells(volume, find_outline(volume))[1]
    lattice, ones = Lattice(cells, (3, 2, 4)), np.ones(cells.grid.size, np.float32)
    pairs = Pairs(axis, CellTerms(ones, ones, ones, [0 * ones], np.zeros(8)), lattice, 4)
    weights = rng.rand(*pairs.weight.shape).astype(np.float32)
    gains = rng.rand(len(weights))
    spline = rng.standard_normal(lattice.shape)
    delta_f = pairs.difference(lattice.at_cells(Coefficients(spline, {})))

    matrix = unpacked(pairs.spline_matrix(weights, gains), lattice.shape)
    plain_sum = (gains[:, None, None] * weights * delta_f**2).sum()
    assert spline.ravel() @ matrix @ spline.ravel() == pytest.approx(plain_sum, rel=1e-4)
    right_hand_side = pairs.right_hand_sides(weights * delta_f, gains)[0]
    np.testing.assert_allclose(matrix @ spline.ravel(), right_hand_side.ravel(), atol=1e-3)

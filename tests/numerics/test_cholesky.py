"""Solving with a positive definite matrix."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.random import RandomState

from mbfc.numerics.cholesky import Cholesky


@pytest.mark.parametrize("convert", [np.asarray, torch.from_numpy], ids=["array", "tensor"])
@given(st.integers(1, 200), st.integers(0, 200), st.integers(0, 3), st.integers(0, 2**16))
def test_it_solves_a_system_of_any_size_and_band(convert, size, band, full_rows, seed):
    """A spline's matrix is banded, and the rows of its profiles, which come last, are full."""
    rng = RandomState(seed)
    rows, columns = np.indices((size, size))
    is_used = (rows - columns <= band) | (rows >= size - full_rows)
    root = np.tril(rng.standard_normal((size, size)) * is_used)
    matrix, right = root @ root.T + np.eye(size), rng.standard_normal(size)
    solution = Cholesky(matrix.copy()).solve(convert(right))
    np.testing.assert_allclose(matrix @ np.asarray(solution), right, atol=1e-8)

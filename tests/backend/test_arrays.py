"""The operations that serve both arrays and tensors."""

import numpy as np
import pytest
import torch
from helpers import assert_same
from hypothesis import strategies as st
from numpy.random import RandomState

from mbfc.backend import arrays

seeds = st.integers(0, 2**16)


array_or_tensor = pytest.mark.parametrize(
    "convert", [np.asarray, torch.from_numpy], ids=["array", "tensor"]
)


@array_or_tensor
def test_lookup_takes_a_value_for_each_index(convert):
    found = arrays.lookup(convert(np.array([5.0, 6, 7])), convert(np.array([2, 0, 2])))
    assert found.tolist() == [7, 5, 7]


@array_or_tensor
def test_sum_by_index_leaves_unused_places_at_zero(convert):
    sums = arrays.sum_by_index(np.array([2, 0, 2]), convert(np.array([1.0, 2, 4])), length=4)
    assert sums.tolist() == [2, 0, 5, 0]


def test_silu_of_an_array_is_torchs_even_where_the_exponential_overflows():
    values = np.array([-1000, -1, 0, 2, 1000], np.float32)
    expected = torch.nn.functional.silu(torch.tensor(values))
    assert_same(arrays.silu(values), expected)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_contiguous_copy_keeps_every_value(order):
    values = np.asarray(RandomState(0).rand(3, 70, 4), order=order)
    copy = arrays.contiguous_copy(values)
    assert copy.flags.c_contiguous
    assert not np.shares_memory(copy, values)
    np.testing.assert_array_equal(copy, values)


def test_a_read_only_array_that_runs_backwards_becomes_a_tensor():
    values = np.broadcast_to(np.arange(3.0)[::-1], (2, 3))
    assert arrays.to_tensor(values).tolist() == [[2, 1, 0]] * 2


def test_only_a_tensor_without_gradients_is_viewed_as_an_array():
    assert isinstance(arrays.numpy_if_possible(torch.ones(2)), np.ndarray)
    assert arrays.numpy_if_possible(torch.ones(2, requires_grad=True)).requires_grad

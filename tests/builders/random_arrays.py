"""Seeded random arrays, and strategies for the property tests that use them."""

import torch
from hypothesis import strategies as st
from numpy.random import RandomState

shapes = st.lists(st.integers(2, 14), min_size=2, max_size=3)
seeds = st.integers(0, 2**16)


def white_noise(shape, seed=0):
    """Return a float64 tensor of standard normal values."""
    return torch.from_numpy(RandomState(seed).standard_normal(shape))

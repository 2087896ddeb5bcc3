"""The affine and the values of a MetaTensor."""

import numpy as np
import torch
from monai.data import MetaTensor

from mbfc.backend.metatensors import affine_of, plain


def test_a_2d_affine_keeps_its_origin_when_it_is_widened():
    affine = torch.tensor([[2.0, 0, 5], [0, 3, 7], [0, 0, 1]])
    widened = affine_of(MetaTensor(torch.ones(1, 4, 4), affine=affine))
    assert widened.tolist() == [[2, 0, 0, 5], [0, 3, 0, 7], [0, 0, 1, 0], [0, 0, 0, 1]]


def test_an_array_of_the_other_byte_order_becomes_a_tensor():
    swapped = np.array([1, 2], np.dtype("f4").newbyteorder())
    assert plain(swapped).tolist() == [1, 2]

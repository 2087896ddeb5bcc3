"""Thresholds, the automatic foreground, and bounding boxes."""

import numpy as np
import pytest
import torch
from builders.random_arrays import white_noise
from helpers import coordinates, phantom
from skimage.filters import threshold_multiotsu

from mbfc.numerics.masks import automatic_foreground, bounding_box, otsu_mask, otsu_thresholds
from mbfc.numerics.separable import marginals

BALL = phantom().mask
SPACING = (4, 4, 4)


@pytest.mark.parametrize("classes", [2, 3, 4])
def test_otsus_thresholds_are_near_scikit_images(classes):
    values = torch.cat([mean + 0.25 * white_noise(3000, seed=mean) for mean in range(classes)])
    expected = threshold_multiotsu(values.numpy(), classes)
    np.testing.assert_allclose(otsu_thresholds(values, classes), expected, atol=0.06)


def test_the_automatic_foreground_keeps_the_dark_side_that_one_threshold_loses():
    x, _, _ = coordinates()
    image = (BALL * np.exp(1.3 * x)).astype(np.float32)
    assert otsu_mask(image)[BALL].mean() < 0.7
    assert automatic_foreground(image, SPACING)[BALL].mean() > 0.99


def test_a_hot_voxel_is_not_part_of_the_foreground():
    image = phantom((96, 80, 64)).image
    image[48, 40, 32] = 1e6
    foreground = automatic_foreground(image, SPACING)
    assert not foreground[48, 40, 32]
    assert foreground[47, 40, 32]


def test_a_stray_voxel_does_not_widen_the_bounding_box():
    mask = np.zeros((40, 40, 40), bool)
    mask[10:30, 5:25, 12:32] = True
    mask[0, 39, 0] = True
    expected = [(9.5, 29.5), (4.5, 24.5), (11.5, 31.5)]
    np.testing.assert_allclose(bounding_box(marginals(mask)), expected, atol=0.05)

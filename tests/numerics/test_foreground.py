"""Thresholds, the automatic foreground, and bounding boxes."""

import numpy as np
import pytest
import torch
from builders.random_arrays import white_noise
from helpers import coordinates, phantom
from skimage.filters import threshold_multiotsu

from mbfc.numerics.masks import automatic_foreground, otsu_mask, otsu_thresholds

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

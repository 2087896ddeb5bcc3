"""Generated scenes, noise, and the command that simulates a scan."""

import numpy as np
import pytest
import torch
from builders.random_arrays import seeds
from helpers import SMALL, assert_same, load, refuses, save, succeeds
from hypothesis import given
from numpy.random import RandomState

from mbfc.simulation.scenes import textured_scene
from mbfc.simulation.synthesis import add_rician_noise


@given(seeds)
def test_a_textured_scene_has_many_shades(seed):
    scene = textured_scene((48, 48), RandomState(seed))
    assert 0 <= scene.min() < scene.max() < 20
    assert len(scene[scene > 0.05].unique()) > 100


def test_the_seed_decides_the_scene():
    first, second = (textured_scene((48, 48), RandomState(0)) for _ in range(2))
    assert torch.equal(first, second)


def test_noise_on_black_has_the_mean_of_a_rayleigh_distribution():
    noise = add_rician_noise(torch.zeros(200, 200), 2.0, RandomState(0))
    assert noise.mean() == pytest.approx(2 * np.sqrt(np.pi / 2), rel=0.02)


def simulate(output, *flags):
    labels = save("labels.nii", SMALL.labels)
    succeeds("simulate", labels, "--contrast", "t2w", "--seed", 3, "-o", output, *flags)
    return load(output)


def test_the_seed_decides_the_simulated_scan():
    np.testing.assert_array_equal(simulate("first.nii"), simulate("second.nii"))


def test_a_simulated_scan_is_the_product_of_its_saved_parts():
    scan = simulate("scan.nii", "--noise", 0, "--field", "field.nii", "--clean", "clean.nii")
    assert_same(scan, load("clean.nii") * load("field.nii"))


def test_a_scan_is_not_taken_for_a_label_map():
    scan = save("scan.nii", SMALL.image)
    refuses("simulate", scan, "--contrast", "t1w", "-o", "out.nii", saying="looks like a scan")

"""Resampling to a network's working cube, and back."""

import numpy as np
import pytest
import torch
from builders.samples import monai_sample
from helpers import AFFINE, assert_same
from monai.data import MetaTensor
from monai.transforms import Compose, Invertd

from mbfc.transforms import ResampleToCube, ResampleToCubed


def middle_mm(image):
    middle_index = (np.array(image.shape[1:]) - 1) / 2
    return image.affine.numpy() @ [*middle_index, 1]


def image_and_label_to_cube():
    return Compose([ResampleToCubed(["image", "label"], 96, mode=["area", "nearest"])])


def test_a_cube_of_fixed_spacing_shares_the_images_middle():
    image = monai_sample()["image"]
    cube = ResampleToCube(128, spacing_mm=2)(image)
    assert cube.shape == (1, 128, 128, 128)
    assert_same(cube.pixdim, 2)
    assert_same(middle_mm(cube), middle_mm(image))


def test_a_stretched_cube_is_filled_by_the_image():
    cube = ResampleToCube(8, stretch=True)(torch.ones(1, 40, 24, 16))
    assert_same(cube, torch.ones(1, 8, 8, 8))


@pytest.mark.parametrize("dims", [2, 3])
def test_each_key_is_resampled_in_its_own_mode(dims):
    data = monai_sample(dims)
    cube = image_and_label_to_cube()(data)
    assert cube["label"].unique().tolist() == [0, 1, 2, 3]
    assert not torch.isin(cube["image"].flatten()[::97], data["image"]).all()


@pytest.mark.parametrize("dims", [2, 3])
def test_the_inverse_restores_the_grid_also_for_a_prediction(dims):
    data, to_cube = monai_sample(dims), image_and_label_to_cube()
    cube = to_cube(data)
    cube["pred"] = cube["label"].clone()
    restored = to_cube.inverse(Invertd("pred", to_cube, orig_keys="label")(cube))
    for key in ("label", "pred"):
        np.testing.assert_array_equal(restored[key], data["label"])
        np.testing.assert_allclose(restored[key].affine, AFFINE, atol=1e-6)
    assert (restored["image"] - data["image"]).abs().mean() < 0.1 * data["image"].mean()


def test_a_growing_cube_holds_a_long_scan():
    image = MetaTensor(torch.ones(1, 10, 10, 50), affine=torch.tensor(AFFINE))  # Voxels of 4 mm.
    grown = ResampleToCube(32, spacing_mm=2, grow=True)(image)
    assert grown.shape == (1, 32, 32, 100)
    assert float(grown.sum()) == pytest.approx(2**3 * image.numel(), rel=0.01)


@pytest.mark.parametrize(("voxel_mm", "expected_mm"), [(0.1, 0.125), (2, 2), (100, 125)])
def test_a_field_of_view_outside_the_range_is_scaled_to_the_usual_size(voxel_mm, expected_mm):
    affine = np.diag([voxel_mm, voxel_mm, voxel_mm, 1.0])
    image = MetaTensor(torch.ones(1, 10, 10, 50), affine=affine)
    cube = ResampleToCube(32, spacing_mm=2, grow=True, sizes_mm=(50, 80, 200))(image)
    assert_same(cube.pixdim, expected_mm)

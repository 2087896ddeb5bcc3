"""``mbfc.correct`` returns the kind of image that it is given, and names misuse."""

from functools import cache

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import torch
from helpers import assert_same, phantom, save, turned
from monai.data import MetaTensor
from monai.transforms import LoadImage

import mbfc

PHANTOM = phantom()


@cache
def expected():
    """The phantom as N4 corrects it when it is a plain array."""
    return mbfc.correct(PHANTOM.image, "n4").corrected


@pytest.fixture
def path():
    return save("in.nii.gz", PHANTOM.image, turned())


def test_a_path_or_nibabel_image_gives_nibabel_images(path):
    for source in (path, nib.load(path)):
        corrected, field = mbfc.correct(source, "n4")
        assert_same(corrected.get_fdata(), expected())
        np.testing.assert_array_equal(field.affine, nib.load(path).affine)


def test_a_simpleitk_image_gives_simpleitk_images(path):
    image = sitk.ReadImage(path)
    corrected, field = mbfc.correct(image, "n4", mask=image > 0)
    assert_same(sitk.GetArrayFromImage(corrected).T, expected())
    assert_same(sitk.GetArrayFromImage(corrected * field), sitk.GetArrayFromImage(image))


@pytest.mark.slow
def test_an_itk_image_gives_itk_images(path):
    import itk

    image = itk.imread(path)
    corrected = mbfc.correct(image, "n4").corrected
    assert_same(itk.array_from_image(corrected).T, expected())
    assert corrected.GetDirection() == image.GetDirection()
    assert corrected.GetOrigin() == image.GetOrigin()
    # Loading ITK takes seconds, so its other route is checked in the same test.
    from_monais_reader = LoadImage("ITKReader", ensure_channel_first=True)(path)
    assert_same(mbfc.transforms.CorrectBiasField("n4")(from_monais_reader)[0], expected())


def test_an_arrays_spacing_acts_as_the_voxel_size_of_a_file():
    spacing = (2, 4, 9)
    in_file = nib.Nifti1Image(PHANTOM.image, np.diag([*spacing, 1]))
    from_array = mbfc.correct(PHANTOM.image, "n4", spacing=spacing, iterations=[5, 5])
    assert_same(from_array.field, mbfc.correct(in_file, "n4", iterations=[5, 5]).field.dataobj)


def test_a_first_axis_of_length_1_is_a_channel():
    tensor = torch.tensor(PHANTOM.image)[None]
    assert_same(mbfc.correct(tensor, "n4").corrected[0], expected())


def test_a_metatensor_as_loaded_has_no_channel_axis(path):
    assert_same(mbfc.correct(LoadImage()(path), "n4").corrected, expected())


def test_the_channels_of_a_metatensor_are_a_series_with_one_field():
    volume = torch.tensor(PHANTOM.image)
    corrected, field = mbfc.correct(MetaTensor(torch.stack([volume, 2 * volume])), "n4")
    assert isinstance(corrected, MetaTensor)
    assert field.shape == (1, *volume.shape)
    assert_same(corrected[1], 2 * expected())


@pytest.mark.parametrize("name", ["n4", "deepn4"])
def test_gradients_reach_the_input_through_the_field(name):
    image = torch.tensor(PHANTOM.image, requires_grad=True)
    options = {"iterations": [4]} if name == "n4" else {}
    ramp = torch.linspace(-1, 1, 48)[:, None, None] * torch.tensor(PHANTOM.mask)

    def tilt(values):
        field = mbfc.correct(values, name, mask=PHANTOM.mask, **options).field
        return (field.log() * ramp).mean()

    (gradient,) = torch.autograd.grad(tilt(image), image)
    step = 0.01 * ramp * image.detach()
    finite_difference = float(tilt(image.detach() + step) - tilt(image.detach() - step)) / 2
    assert float((gradient * step).sum()) == pytest.approx(finite_difference, rel=0.25)


@pytest.mark.parametrize(
    ("source", "arguments", "saying"),
    [
        ([[1, 2]], {}, "cannot use a list"),
        (np.ones(9), {}, "no image"),
        (np.ones((2, 1, 8, 8, 8)), {}, "not a batch"),
        (PHANTOM.image, {"method": "n5"}, "no method 'n5'"),
        (PHANTOM.image, {"mask": PHANTOM.mask[1:]}, "shape"),
        (PHANTOM.image, {"spacing": [1, 1]}, "each spatial axis"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_argument_that_cannot_be_used_is_refused_with_the_reason(source, arguments, saying):
    with pytest.raises(mbfc.MbfcError, match=saying):
        mbfc.correct(source, **arguments)

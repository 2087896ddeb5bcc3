"""``mbfc.correct`` returns what it is given, and its own maths hold."""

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

P = phantom()


@cache
def expected():
    return mbfc.correct(P.image, "n4").corrected


@pytest.fixture
def path():
    return save("in.nii.gz", P.image, turned())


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
def test_an_itk_image_gives_itk_images_and_monais_itk_reader_works(path):
    import itk

    from mbfc.transforms import CorrectBiasField

    image = itk.imread(path)
    corrected = mbfc.correct(image, "n4").corrected
    assert_same(itk.array_from_image(corrected).T, expected())
    assert corrected.GetDirection() == image.GetDirection()
    assert corrected.GetOrigin() == image.GetOrigin()
    loaded = LoadImage("ITKReader", ensure_channel_first=True)(path)
    assert_same(CorrectBiasField("n4")(loaded)[0], expected())


def test_a_channel_axis_is_never_taken_for_space(path):
    tensor = torch.tensor(P.image)
    assert_same(mbfc.correct(tensor[None], "n4").corrected[0], expected())
    assert_same(mbfc.correct(LoadImage()(path), "n4").corrected, expected())
    result = mbfc.correct(MetaTensor(torch.stack([tensor, 2 * tensor])), "n4")
    assert isinstance(result.corrected, MetaTensor)
    assert result.field.shape == (1, *tensor.shape)
    assert_same(result.corrected[1], 2 * expected())


@pytest.mark.parametrize("name", ["n4", "deepn4"])
def test_gradients_reach_the_input_through_the_field(name):
    image = torch.tensor(P.image, requires_grad=True)
    options = {"iterations": [4]} if name == "n4" else {}
    ramp = torch.linspace(-1, 1, 48)[:, None, None] * torch.tensor(P.mask)

    def tilt(values):
        return (mbfc.correct(values, name, mask=P.mask, **options).field.log() * ramp).mean()

    (gradient,) = torch.autograd.grad(tilt(image), image)
    step = 0.01 * ramp * image.detach()
    numeric = float(tilt(image.detach() + step) - tilt(image.detach() - step)) / 2
    assert float((gradient * step).sum()) == pytest.approx(numeric, rel=0.25)


@pytest.mark.parametrize(
    ("source", "arguments", "saying"),
    [
        ([[1, 2]], {}, "cannot use a list"),
        (np.ones(9), {}, "no image"),
        (np.ones((2, 1, 8, 8, 8)), {}, "not a batch"),
        (P.image, {"method": "n5"}, "no method 'n5'"),
        (P.image, {"mask": P.mask[1:]}, "shape"),
        (P.image, {"spacing": [1, 1]}, "each spatial axis"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_misuse_is_named(source, arguments, saying):
    with pytest.raises(mbfc.MbfcError, match=saying):
        mbfc.correct(source, **arguments)

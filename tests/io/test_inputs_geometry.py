"""Headers and shapes that users bring."""

from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import AFFINE, assert_same, error, load, phantom, refuses, save, succeeds, turned

import mbfc

PHANTOM = phantom()
N4 = ("--method", "n4", "--field", "field.nii")


@cache
def plain_field(method="n4"):
    return mbfc.correct(PHANTOM.image, method).field


@pytest.mark.parametrize("image_class", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("forms", ["oblique", "sheared", "sform", "qform", "apart", "neither"])
def test_the_header_comes_back_as_it_was(image_class, forms):
    image = image_class(PHANTOM.image[..., None].repeat(2, -1), None)
    sheared = turned() + 1e-3 * np.eye(4, k=1) * [1, 1, 1, 0]
    moved = AFFINE + 5 * np.eye(4, k=3)
    sform, qform = {
        "oblique": (turned(), turned()),
        "sheared": (sheared, None),
        "sform": (AFFINE, None),
        "qform": (None, AFFINE),
        "apart": (AFFINE, moved),
        "neither": (None, None),
    }[forms]
    header = image.header
    header.set_zooms([4, 4, 4, 2.5])
    header.set_qform(qform, code=0 if qform is None else 1)
    header.set_sform(sform, code=0 if sform is None else 4)
    header.set_xyzt_units("micron", "msec")
    header.set_dim_info(1, 0, 2)
    header["descrip"] = b"kept"
    header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"a note"))
    nib.save(image, "in.nii.gz")
    succeeds("correct", "in.nii.gz", "-o", "out.nii.gz", *N4)
    before, after = nib.load("in.nii.gz"), nib.load("out.nii.gz")
    assert after.header.binaryblock == before.header.binaryblock
    assert after.header.extensions == before.header.extensions
    np.testing.assert_array_equal(nib.load("field.nii").affine, before.affine)
    assert_same(load("field.nii"), plain_field())


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_spacing_that_is_no_length_is_named(value):
    image = nib.Nifti1Image(PHANTOM.image, None)
    image.header["sform_code"] = 1
    image.header["srow_x"], image.header["srow_y"], image.header["srow_z"] = np.diag(
        [4, value, 4, 1]
    )[:3]
    nib.save(image, "in.nii")
    refuses("correct", "in.nii", "-o", "out.nii", saying=["in.nii", "axis 1"])


@pytest.mark.parametrize("slices", [1, 2, 3, 5])
def test_a_thin_slab_works_at_the_defaults(method, slices):
    slab = np.s_[..., 15 : 15 + slices]
    field = mbfc.correct(PHANTOM.image[slab], method, spacing=[4, 4, 11]).field
    assert field.shape == (48, 40, slices)
    assert error(field, PHANTOM.field[slab], PHANTOM.mask[slab]) < 0.025


def test_a_rodent_needs_no_settings(method):
    assert_same(mbfc.correct(PHANTOM.image, method, spacing=[0.05] * 3).field, plain_field(method))


def test_a_mesh_that_dwarfs_the_image_brings_a_warning():
    assert (
        "dwarfs"
        in mbfc.correct(PHANTOM.image, "n4", spacing=[0.05] * 3, spline_distance_mm=200).warnings[0]
    )


def test_a_series_gets_one_field(scan):
    save("series.nii", PHANTOM.image[..., None] * np.float32([1, 1.02, 0.3]))
    succeeds("correct", "series.nii", "-o", "out.nii", "--mask", "mask.nii.gz", *N4)
    assert_same(load("field.nii"), mbfc.correct(scan, "n4", mask="mask.nii.gz").field.dataobj)
    assert_same(load("out.nii")[..., 2], 0.3 * load("out.nii")[..., 0])


@pytest.fixture
def diffusion():
    dim = (0.2 * PHANTOM.clean / PHANTOM.field).astype(np.float32)
    return save("dwi.nii.gz", np.stack([dim, PHANTOM.image, dim, dim, dim, dim], -1))


@pytest.mark.parametrize(
    "text",
    [
        b"1000 5 1000 1000 1000 1000\n",
        b"1e3\r\n0\r\n1000\r\n1000\r\n1000\r\n1000",
        "1000,0,1000,1000,1000,1000".encode("utf-16"),
    ],
    ids=["row", "column", "utf-16"],
)
def test_a_diffusion_series_is_fitted_on_b0(diffusion, text):
    Path("dwi.bval").write_bytes(text)
    succeeds("correct", diffusion, "-o", "out.nii", *N4)
    assert_same(load("field.nii"), plain_field())


@pytest.mark.parametrize(
    ("text", "saying"),
    [("1000 0 1000 1000 1000", "5 b-values"), ("900 " * 6, "no b=0"), ("0 high", "'high'")],
)
def test_b_values_that_do_not_fit_are_named(diffusion, text, saying):
    Path("dwi.bval").write_text(text)
    refuses("correct", diffusion, "-o", "out.nii", saying=["dwi.bval", saying])


def test_a_volume_that_the_series_lacks_is_refused(diffusion):
    refuses("correct", diffusion, "-o", "out.nii", "--volume", 6, saying="0 to 5")


def test_a_chosen_volume_is_fitted_whatever_the_bval_file_holds(diffusion):
    Path("dwi.bval").write_text("0 high")
    succeeds("correct", diffusion, "-o", "out.nii", "--volume", 1, *N4)
    assert_same(load("field.nii"), plain_field())

"""Voxels, positions and units survive a change of format. Another reader checks where one can."""

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from builders.files import SERIES
from helpers import AFFINE, QUICK, SMALL, assert_same, load, save, succeeds, turned


@pytest.fixture
def expected():
    succeeds("correct", save("in.nii", SMALL.image, turned()), "-o", "expected.nii", *QUICK)
    return load("expected.nii")


@pytest.mark.parametrize("suffix", [".nrrd", ".nhdr", ".mha", ".mhd", ".hdr"])
def test_itk_formats_keep_their_grid(expected, suffix):
    source = sitk.ReadImage("in.nii")
    sitk.WriteImage(source, "a" + suffix)
    succeeds("correct", "a" + suffix, "-o", "b" + suffix, *QUICK)
    succeeds("correct", "a" + suffix, "-o", "c.nii", *QUICK)
    for result in map(sitk.ReadImage, ("b" + suffix, "c.nii")):
        assert_same(sitk.GetArrayFromImage(result).T, expected)
        for part in ("GetOrigin", "GetSpacing", "GetDirection"):
            np.testing.assert_allclose(getattr(result, part)(), getattr(source, part)(), atol=1e-4)


@pytest.mark.parametrize("suffix", [".mgz", ".mnc", ".img", ".nrrd"])
@pytest.mark.parametrize("volumes", [1, 3])
def test_a_round_trip_keeps_voxels_and_positions(suffix, volumes):
    data = (SMALL.image[..., None] * np.float32([1, 2, 3][:volumes])).squeeze()
    affine = turned(AFFINE[:, [1, 2, 0, 3]] * [1, -1, 1, 1])
    save("one.nii", np.ones(SMALL.image.shape, np.float32), affine)
    succeeds("apply", save("in.nii", data, affine), "--field", "one.nii", "-o", "mid" + suffix)
    succeeds("apply", "mid" + suffix, "--field", "one.nii", "-o", "back.nii")
    np.testing.assert_array_equal(load("back.nii"), data)
    np.testing.assert_allclose(nib.load("back.nii").affine, affine, atol=1e-4)


def nifti_in_units(space, factor, time="sec", step=2.5):
    image = nib.Nifti1Image(SERIES, np.diag([factor] * 3 + [1]) @ turned())
    image.header.set_xyzt_units(space, time)
    image.header["pixdim"][4] = step
    nib.save(image, "in.nii")
    return image


@pytest.mark.parametrize("ending", [".nrrd", ".nhdr", ".mha", ".mgz", ".mnc", ".tif"])
@pytest.mark.parametrize("stated", [("micron", 1e3, "msec", 2500), ("meter", 1e-3)])
def test_units_and_the_time_step_are_converted(ending, stated):
    nifti_in_units(*stated)
    succeeds("correct", "in.nii", "-o", "mid" + ending, *QUICK)
    succeeds("correct", "mid" + ending, "-o", "back.nii", *QUICK)
    back = nib.load("back.nii")
    assert back.header.get_xyzt_units() == ("mm", "sec")
    np.testing.assert_allclose(back.header.get_zooms(), [4, 4, 4, 2.5], rtol=1e-5)
    if ending != ".tif":  # It has no orientation.
        np.testing.assert_allclose(back.affine, turned(), atol=1e-3)
    if ending in (".nrrd", ".nhdr", ".mha"):
        assert_same(sitk.ReadImage("mid" + ending).GetSpacing()[:3], [4, 4, 4])


def test_nifti_keeps_its_own_unit():
    nifti_in_units("micron", 1e3)
    succeeds("correct", "in.nii", "-o", "out.nii", *QUICK)
    assert nib.load("out.nii").header == nib.load("in.nii").header


def test_a_mask_may_be_in_millimetres_or_have_lost_the_scans_unit():
    image = nifti_in_units("micron", 1e3)
    for name, affine in (("microns", image.affine), ("millimetres", turned())):
        save("mask.nii", SMALL.mask, affine)
        succeeds("correct", "in.nii", "-o", f"{name}.nii", "--mask", "mask.nii", *QUICK)
    assert_same(load("microns.nii"), load("millimetres.nii"))

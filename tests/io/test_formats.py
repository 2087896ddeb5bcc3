"""Every format in and out, checked with a reader other than ours where there is one."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import AFFINE, assert_same, load, phantom, refuses, save, succeeds, turned
from PIL import Image

from mbfc.io.read_write import read_scan

P = phantom((24, 20, 16))
QUICK = ("--method", "n4", "-O", "iterations=5")


@pytest.fixture
def expected():
    succeeds("correct", save("in.nii", P.image, turned()), "-o", "expected.nii", *QUICK)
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
    data = (P.image[..., None] * np.float32([1, 2, 3][:volumes])).squeeze()
    affine = turned(AFFINE[:, [1, 2, 0, 3]] * [1, -1, 1, 1])
    save("one.nii", np.ones(P.image.shape, np.float32), affine)
    succeeds("apply", save("in.nii", data, affine), "--field", "one.nii", "-o", "mid" + suffix)
    succeeds("apply", "mid" + suffix, "--field", "one.nii", "-o", "back.nii")
    np.testing.assert_array_equal(load("back.nii"), data)
    np.testing.assert_allclose(nib.load("back.nii").affine, affine, atol=1e-4)


def test_mgz_and_analyze_keep_their_headers():
    mgz = nib.MGHImage(P.image, AFFINE)
    mgz.header["te"] = 3.5
    nib.save(mgz, "a.mgz")
    nib.save(nib.AnalyzeImage(P.image, AFFINE), "a.hdr")
    succeeds("correct", "a.mgz", "a.hdr", "-o", "out", *QUICK)
    assert nib.load("out/a.mgz").header["te"] == 3.5
    np.testing.assert_array_equal(nib.load("out/a.hdr").affine, nib.load("a.hdr").affine)
    assert not Path("out/a.mat").exists()


def test_a_vector_nrrd_is_a_series_and_keeps_its_keys():
    image = sitk.Compose([sitk.GetImageFromArray(P.image.T * k) for k in (1, 2)])
    image.SetMetaData("modality", "DWMRI")
    sitk.WriteImage(image, "in.nrrd")
    succeeds("correct", "in.nrrd", "-o", "out.nrrd", *QUICK)
    result = sitk.ReadImage("out.nrrd")
    assert (result.GetNumberOfComponentsPerPixel(), result.GetMetaData("modality")) == (2, "DWMRI")


def test_a_detached_header_does_not_overwrite_the_inputs_voxels():
    sitk.WriteImage(sitk.GetImageFromArray(P.image), "a.mhd")
    refuses("correct", "a.mhd", "-o", "a.nhdr", "--overwrite", saying="a.raw")


def test_parrec_is_read_with_philips_scaling_and_written_as_nifti():
    sample = Path(nib.__file__).parent / "tests" / "data" / "phantom_EPI_asc_CLEAR_2_1.PAR"
    succeeds("correct", sample, "-o", "out.nii", "--field", "field.nii", *QUICK)
    source = nib.load(sample, scaling="fp")
    assert_same(load("out.nii") * load("field.nii")[..., None], source.get_fdata())
    np.testing.assert_allclose(nib.load("out.nii").affine, source.affine, atol=1e-4)
    assert nib.load("out.nii").header.get_zooms()[3] == 2


@pytest.mark.parametrize(
    ("name", "dtype"), [("a.png", "uint8"), ("a.png", "uint16"), ("a.tif", "uint16")]
)
def test_pictures_are_corrected_without_clipping(name, dtype):
    picture = np.where(P.mask, P.field, 0)[..., 8] ** 0.5 * P.labels[..., 8].clip(max=2)
    picture = (picture / picture.max() * np.iinfo(dtype).max).astype(dtype)
    Path("in").mkdir()
    Image.fromarray(picture).save(f"in/{name}")
    succeeds("correct", "in", "-o", "out", "--field", "fields", "--method", "n4")
    exact = picture / np.asarray(Image.open("fields/a.tif"))
    written = np.asarray(Image.open(f"out/{name}"))
    np.testing.assert_allclose(written, exact * written.max() / exact.max(), atol=1)
    assert written.dtype == (dtype if name == "a.png" else "float32")


def test_a_png_that_would_overflow_is_scaled_with_a_warning():
    Image.fromarray(np.uint8([[100, 200], [50, 250]])).save("a.png")
    Image.fromarray(np.full((2, 2), 0.5, np.float32)).save("field.tif")
    assert "multiplied by 0.51" in succeeds("apply", "a.png", "--field", "field.tif", "-o", "b.png")
    assert read_scan("b.png").data.T.tolist() == [[102, 204], [51, 255]]


def test_a_colour_picture_is_refused():
    Image.new("RGB", (8, 8), "red").save("a.png")
    refuses("correct", "a.png", "-o", "b.png", saying=["a.png", "colour"])

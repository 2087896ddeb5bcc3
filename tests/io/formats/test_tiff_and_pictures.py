"""TIFF stacks, and 2D pictures."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from builders.files import IMAGE, SERIES
from helpers import QUICK, SMALL, assert_same, load, quick_field, refuses, save, succeeds
from PIL import Image

import mbfc
from mbfc.io.read_write import read_scan

STACK = np.stack([SERIES, 2 * SERIES], -1).astype(np.uint16)  # X, Y, Z, T, C.


def write_tiff(flavour, axes, data, **arguments):
    if flavour == "ome":
        notes = {"PhysicalSizeX": 500, "PhysicalSizeY": 600, "PhysicalSizeZ": 2000}
        notes |= {"TimeIncrement": 30, "TimeIncrementUnit": "ms"}
    else:
        notes = {"spacing": 2000, "unit": "micron", "finterval": 0.03}
    tifffile.imwrite(
        "in.tif",
        data,
        **{flavour: True},
        resolution=(1 / 500, 1 / 600),
        metadata={"axes": axes, **notes},
        **arguments,
    )


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
@pytest.mark.parametrize("axes", ["TZCYX", "ZCYX", "TZYX", "ZYX", "CYX", "YX"])
def test_a_tiff_keeps_its_axes_and_size(flavour, axes):
    # Of an axis that the file lacks, take the middle slice, or the first volume or channel.
    fixed_index = {"Z": 8, "T": 0, "C": 0}
    source = STACK[tuple(slice(None) if axis in axes else fixed_index[axis] for axis in "XYZTC")]
    source_axes = [axis for axis in "XYZTC" if axis in axes]
    stored = source.transpose([source_axes.index(axis) for axis in axes])
    write_tiff(flavour, axes, stored, compression="zlib" if flavour == "ome" else None)
    succeeds("correct", "in.tif", "-o", "out.tif", "--field", "field.tif", *QUICK)

    with tifffile.TiffFile("out.tif") as file:
        assert (file.series[0].axes, file.series[0].kind) == (axes, flavour)
        corrected = file.asarray().transpose([axes.index(axis) for axis in source_axes])
    field = read_scan("field.tif").data.squeeze()
    assert_same((corrected.T * field.T).T, source)
    read_again = read_scan("out.tif")
    assert_same(read_again.affine.diagonal(), [-0.5, -0.6, 2, 1])
    assert read_again.step_s == (0.03 if "T" in axes else None)


def test_the_channels_of_a_slice_become_the_volumes_of_a_nifti():
    write_tiff("imagej", "CYX", STACK[:, :, 8, 1].T)
    succeeds("correct", "in.tif", "-o", "out.nii", "--field", "field.nii", *QUICK)
    assert_same(nib.load("out.nii").header.get_zooms()[:2], [0.5, 0.6])
    assert_same(load("out.nii") * load("field.nii")[..., None], STACK[:, :, 8:9, 1])


def test_a_plain_mask_fits_a_tiff_with_a_size():
    write_tiff("imagej", "ZYX", IMAGE.T)
    tifffile.imwrite("mask.tif", SMALL.mask.T.astype("u1"))
    succeeds(
        "correct", "in.tif", "-o", "a.tif", "--mask", "mask.tif", "--save-mask", "b.tif", *QUICK
    )
    np.testing.assert_array_equal(tifffile.imread("b.tif"), SMALL.mask.T)


def test_an_imagej_stack_is_read_though_tifffile_lacks_its_codec():
    pages = [
        Image.fromarray(page) for page in STACK[..., 1, :].transpose(2, 3, 1, 0).reshape(-1, 20, 24)
    ]
    text = "ImageJ=1.53\nimages=32\nchannels=2\nslices=16\nhyperstack=true\n"
    pages[0].save(
        "a.tif", append_images=pages[1:], save_all=True, compression="tiff_lzw", description=text
    )
    np.testing.assert_array_equal(read_scan("a.tif").data, STACK[..., 1, :])


@pytest.mark.parametrize(
    ("name", "dtype"), [("a.png", "uint8"), ("a.png", "uint16"), ("a.tif", "uint16")]
)
def test_pictures_are_corrected_without_clipping(name, dtype):
    picture = np.where(SMALL.mask, SMALL.field, 0)[..., 8] ** 0.5 * SMALL.labels[..., 8].clip(max=2)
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


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.bmp"])
def test_a_picture_that_was_cut_short_is_called_damaged(name):
    Image.fromarray(np.random.default_rng(0).integers(0, 256, (64, 64), np.uint8)).save(name)
    Path(name).write_bytes(Path(name).read_bytes()[:-300])
    with pytest.raises(mbfc.MbfcError, match="damaged or incomplete"):
        read_scan(name)


def test_a_colour_picture_is_refused():
    Image.new("RGB", (8, 8), "red").save("a.png")
    refuses("correct", "a.png", "-o", "b.png", saying=["a.png", "colour"])


GREY = (IMAGE / 5).astype(np.uint8)


@pytest.mark.parametrize(
    ("name", "mode"),
    [("a.bmp", "L"), ("a.png", "RGBA"), ("a.tif", "RGB"), ("a.png", "LA"), ("a.png", "P")],
)
def test_a_picture_with_equal_channels_is_read_as_grey(name, mode):
    Image.fromarray(GREY[..., 8].T).convert(mode).save(name)
    np.testing.assert_array_equal(read_scan(name).data, GREY[..., 8])


def test_the_drop_in_reads_a_picture_with_equal_channels_as_grey():
    Image.fromarray(GREY[..., 8].T).convert("RGBA").save("a.png")
    succeeds("ants", "-d", 2, "-i", "a.png", "-o", "[b.nii,field.nii]", "-s", 1, "-c", "[2]")
    assert_same(load("b.nii") * load("field.nii"), GREY[..., 8])


def test_a_nifti_with_equal_channels_is_corrected_as_grey():
    rgb = np.stack([GREY] * 3, -1)
    save("a.nii", rgb.view([(band, "u1") for band in "RGB"])[..., 0])
    succeeds("correct", "a.nii", "-o", "b.nii", *QUICK)
    assert_same(load("b.nii"), GREY / quick_field(GREY))


def test_an_itk_volume_with_equal_channels_is_grey_on_disk_and_in_memory():
    image = sitk.GetImageFromArray(np.stack([GREY.T] * 3, -1), isVector=True)
    sitk.WriteImage(image, "a.mha")
    np.testing.assert_array_equal(read_scan("a.mha").data, GREY)
    assert mbfc.correct(image, "n4", iterations=[1]).corrected.GetNumberOfComponentsPerPixel() == 1

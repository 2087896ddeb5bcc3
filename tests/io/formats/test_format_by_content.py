"""The content of a file decides how it is read, whatever its name."""

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from builders.files import (
    DATA_FILE_LAYOUTS,
    IMAGE,
    NOISY,
    QUICK_ANTS,
    detached_header,
    write_any,
)
from helpers import (
    AFFINE,
    QUICK,
    assert_same,
    load,
    refuses,
    succeeds,
)

from mbfc.io.read_write import read_scan

MINC1_SAMPLE = Path(nib.__file__).parent / "tests/data/tiny.mnc"


@pytest.mark.parametrize(
    ("real_name", "wrong_name"),
    [
        ("a.nii", "b.nii.gz"),
        ("a.nii.gz", "b.nii"),
        ("a.mgh", "b.mgz"),
        ("a.mgz", "b.mgh"),
        ("a.mgz", "b.nii.gz"),
        ("a.nii", "b.img"),
        ("a.nii.gz", "b.nrrd"),
        ("a.nrrd", "b.mha"),
        ("a.mha", "b.nii"),
        ("a.tif", "b.png"),
    ],
)
def test_a_misnamed_file_is_read_by_the_command_and_the_drop_in(real_name, wrong_name):
    write_any(real_name).rename(wrong_name)
    succeeds("correct", wrong_name, "-o", "out.nii", "--field", "field.nii", *QUICK)
    assert_same(load("out.nii") * load("field.nii"), NOISY)
    succeeds("ants", "-i", wrong_name, "-o", "[ants.nii,ants_field.nii]", *QUICK_ANTS)
    assert_same(load("ants.nii") * load("ants_field.nii"), NOISY)


def test_a_png_named_as_a_jpeg_is_read():
    picture = (IMAGE[..., 8] / 5).astype(np.uint8)
    write_any("a.png", picture).rename("a.jpg")
    np.testing.assert_array_equal(read_scan("a.jpg").data, picture)


@pytest.mark.parametrize("image_class", [nib.Nifti1Pair, nib.AnalyzeImage])
@pytest.mark.parametrize("data_name", ["a.img", "a.img.gz"])
def test_a_plain_header_may_have_compressed_voxels(image_class, data_name):
    nib.save(image_class(NOISY, AFFINE), "a.hdr")
    voxels = Path("a.img").read_bytes()
    Path("a.img").unlink()
    Path(data_name).write_bytes(gzip.compress(voxels, 1))
    succeeds("ants", "-i", "a.hdr", "-o", "[ants.nii,field.nii]", *QUICK_ANTS)
    assert_same(load("ants.nii") * load("field.nii"), NOISY)


def test_bare_voxels_that_start_as_gzip_does_are_not_unpacked():
    voxels = np.full((4, 4, 4), 7, np.uint8)
    voxels[:3, 0, 0] = [0x1F, 0x8B, 0x08]
    np.testing.assert_array_equal(read_scan(write_any("a.hdr", voxels)).data, voxels)


@pytest.mark.parametrize(("name", "compress"), [("a.mnc", gzip.compress), ("a.mnc.gz", bytes)])
def test_minc_1_is_read_whether_or_not_it_is_compressed(name, compress):
    Path(name).write_bytes(compress(MINC1_SAMPLE.read_bytes()))
    assert_same(read_scan(name).data, nib.load(MINC1_SAMPLE).get_fdata())


def test_the_data_file_of_a_misnamed_header_is_protected():
    detached_header("a.nhdr", *DATA_FILE_LAYOUTS["one"]).rename("a.nii")
    refuses("correct", "a.nii", "-o", "b3.mhd", "--overwrite", saying="b3.raw: this is an input")

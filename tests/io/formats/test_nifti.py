"""NIfTI headers that the standard allows and nibabel misreads, refuses or copies too faithfully."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from builders.files import IMAGE, NOISY, QUICK_ANTS, SERIES, patched_nifti
from helpers import AFFINE, QUICK, assert_same, load, names_in, refuses, save, succeeds, turned

import mbfc
from mbfc.io.read_write import read_scan


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("image_class", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("offset", [0, 348, -16])
def test_voxels_never_start_inside_the_header(name, image_class, offset):
    patched_nifti(name, image_class=image_class, vox_offset=offset)
    np.testing.assert_array_equal(read_scan(name).data, NOISY)


def test_an_offset_of_0_is_mended_in_an_image_that_nibabel_loaded():
    patched_nifti("a.nii", vox_offset=0)
    for image in (nib.load("a.nii"), nib.Nifti1Image.from_bytes(Path("a.nii").read_bytes())):
        corrected, field = mbfc.correct(image, "n4", iterations=[2])
        assert_same(corrected.get_fdata() * field.get_fdata(), NOISY)


@pytest.mark.parametrize("data", [NOISY[..., 8], NOISY, SERIES + 1], ids=["2D", "3D", "4D"])
def test_an_offset_of_0_is_mended_in_the_drop_in(data):
    patched_nifti("a.nii", data, vox_offset=0)
    succeeds("ants", "-d", data.ndim, "-i", "a.nii", "-o", "[b.nii,field.nii]", *QUICK_ANTS)
    assert_same(load("b.nii") * load("field.nii"), data)


def test_an_offset_of_0_beside_extensions_is_refused():
    image = nib.Nifti1Image(NOISY, AFFINE)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"a note"))
    content = bytearray(image.to_bytes())
    content[108:112] = bytes(4)
    Path("a.nii").write_bytes(content)
    refuses("correct", "a.nii", "-o", "b.nii", saying=["a.nii", "vox_offset"])


@pytest.mark.parametrize("part", [0.70711, 0.9])
def test_a_quaternion_that_is_too_long_is_the_half_turn_that_itk_reads(part):
    patched_nifti("a.nii", sform_code=0, quatern_c=part, quatern_d=part)
    printed = succeeds("correct", "a.nii", "-o", "b.nii", *QUICK)
    half_turn = [[-4, 0, 0], [0, 0, 4], [0, 4, 0]]
    np.testing.assert_allclose(nib.load("b.nii").affine[:3, :3], half_turn, atol=1e-4)
    assert ("quaternion" in printed) == (part == 0.9)
    succeeds("ants", "-i", "a.nii", "-o", "c.nii", *QUICK_ANTS)
    np.testing.assert_allclose(nib.load("c.nii").affine[:3, :3], half_turn, atol=1e-4)


def test_a_quaternion_that_the_sform_overrules_is_left_as_it_is():
    patched_nifti("a.nii", quatern_c=0.70711, quatern_d=0.70711)
    succeeds("correct", "a.nii", "-o", "b.nii", *QUICK)
    assert nib.load("b.nii").header["quatern_c"] == np.float32(0.70711)


def test_a_voxel_size_of_0_is_refused_where_no_sform_gives_another():
    patched_nifti("a.nii", sform_code=0, pixdim=[1, 4, 0, 4, 1, 1, 1, 1])
    refuses("correct", "a.nii", "-o", "b.nii", saying=["a.nii", "axis 1"])


def test_only_afnis_extension_is_dropped_from_results():
    image = nib.Nifti1Image(NOISY, AFFINE)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("afni", b'self_idcode="XYZ"'))
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"a note"))
    nib.save(image, "a.nii")
    succeeds("correct", "a.nii", "-o", "b.nii.gz", "--field", "field.hdr", *QUICK)
    results = [
        nib.load("b.nii.gz"),
        nib.load("field.hdr"),
        *mbfc.correct(image, "n4", iterations=[1]),
    ]
    assert [result.header.extensions.get_codes() for result in results] == [[6]] * 4
    assert image.header.extensions.get_codes() == [4, 6]


def test_a_colour_map_in_a_folder_is_skipped_and_a_grey_one_corrected():
    grey = (IMAGE / 5).astype(np.uint8)
    rgb = [(band, "u1") for band in "RGB"]
    save("in/grey.nii", np.stack([grey, grey, grey], -1).view(rgb)[..., 0])
    save("in/directions.nii", np.stack([grey, grey // 2, grey], -1).view(rgb)[..., 0])
    assert "it is in colour" in succeeds("correct", "in", "-o", "out", *QUICK)
    assert names_in("out") == ["grey.nii"]


@pytest.mark.parametrize(
    ("image_class", "stays"), [(nib.AnalyzeImage, False), (nib.Nifti1Pair, True)]
)
def test_a_replaced_output_loses_its_mat_file_if_that_would_give_the_affine(image_class, stays):
    nib.save(nib.Spm2AnalyzeImage(IMAGE, np.eye(4)[[1, 0, 2, 3]]), "out.hdr")
    nib.save(image_class(IMAGE, np.diag([-2, 3, 4, 1])), "in.hdr")
    succeeds("correct", "in.hdr", "-o", "out.hdr", "--overwrite", *QUICK)
    assert_same(nib.load("out.hdr").affine, nib.load("in.hdr").affine)
    assert Path("out.mat").exists() == stays


def test_analyze_keeps_its_affine_without_a_mat_file():
    nib.save(nib.AnalyzeImage(IMAGE, AFFINE), "a.hdr")
    succeeds("correct", "a.hdr", "-o", "b.hdr", *QUICK)
    np.testing.assert_array_equal(nib.load("b.hdr").affine, nib.load("a.hdr").affine)
    assert not Path("b.mat").exists()


def test_analyze_takes_its_affine_from_spms_mat_file():
    nib.save(nib.Spm2AnalyzeImage(IMAGE, turned()), "a.hdr")
    np.testing.assert_allclose(read_scan("a.img").affine, turned(), atol=1e-6)

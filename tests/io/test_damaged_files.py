"""A damaged or empty file is refused by name, and a failed write leaves nothing."""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from builders.files import NOISY, QUICK_ANTS, write_any
from helpers import AFFINE, SMALL, refuses, run, save

import mbfc
from mbfc import MbfcError
from mbfc.io.read_write import read_scan
from mbfc.transforms import LoadScand, ReferenceVolumed


def flip_bit(path, position):
    content = bytearray(Path(path).read_bytes())
    content[position] ^= 1
    Path(path).write_bytes(content)


@pytest.mark.parametrize("place", ["voxels", "checksum"])
@pytest.mark.parametrize(
    ("name", "data_file"),
    [
        ("a.mha", "a.mha"),
        ("a.mhd", "a.zraw"),
        ("a.nrrd", "a.nrrd"),
        ("a.nhdr", "a.raw.gz"),
        ("a.mgz", "a.mgz"),
        ("a.hdr.gz", "a.img.gz"),
        ("a.nii.gz", "a.nii.gz"),
    ],
)
def test_one_wrong_bit_in_a_compressed_stream_is_found(name, data_file, place):
    write_any(name)
    # zlib's checksum ends the stream. gzip's is followed by four bytes for the length.
    checksum_at = -2 if name in ("a.mha", "a.mhd") else -6
    flip_bit(data_file, checksum_at if place == "checksum" else Path(data_file).stat().st_size // 2)
    refuses("correct", name, "-o", "out.nii", saying=[name, "damaged"])
    refuses("ants", "-i", name, "-o", "out.nii", *QUICK_ANTS, saying=[name, "damaged"])


def test_a_wrong_checksum_is_found_in_a_nrrd_with_a_list_axis():
    sitk.WriteImage(sitk.Compose([sitk.GetImageFromArray(NOISY.T)] * 2), "a.nrrd", True)
    flip_bit("a.nrrd", -6)
    refuses("correct", "a.nrrd", "-o", "out.nii", saying=["a.nrrd", "corrupt"])


def test_a_wrong_checksum_is_found_in_an_image_that_nibabel_loaded():
    flip_bit(write_any("a.nii.gz"), -6)
    with pytest.raises(MbfcError, match="corrupt"):
        mbfc.correct(nib.load("a.nii.gz"))


def test_a_wrong_checksum_is_found_in_a_deflated_tiff():
    tifffile.imwrite("a.tif", NOISY.T, compression="zlib")
    with tifffile.TiffFile("a.tif") as file:
        page = file.pages[5]
        strip_end = page.dataoffsets[0] + page.databytecounts[0]
    flip_bit("a.tif", strip_end - 1)
    refuses("correct", "a.tif", "-o", "out.nii", saying=["a.tif", "corrupt"])


def test_a_tiff_that_was_cut_short_is_found():
    sitk.WriteImage(sitk.GetImageFromArray(NOISY.T), "a.tif")
    Path("a.tif").write_bytes(Path("a.tif").read_bytes()[:-3000])
    refuses("correct", "a.tif", "-o", "out.nii", saying=["a.tif", "damaged"])


@pytest.mark.parametrize("name", ["a.nii", "a.img", "a.mgh"])
def test_no_input_is_mapped_into_memory(name, monkeypatch):
    """A mapped file that is emptied while it is read ends the process with SIGBUS."""

    class Unmappable:
        def __init__(self, *arguments, **options):
            pytest.fail("The file was mapped.")

    write_any(name)
    monkeypatch.setattr(np, "memmap", Unmappable)
    np.testing.assert_array_equal(read_scan(name).data, NOISY)


def test_itk_is_given_a_copy_of_a_tiff_since_it_maps_the_file(monkeypatch):
    execute = sitk.ImageFileReader.Execute

    def empty_the_input_first(reader):
        Path("a.tif").write_bytes(b"")
        return execute(reader)

    write_any("a.tif")
    monkeypatch.setattr(sitk.ImageFileReader, "Execute", empty_the_input_first)
    np.testing.assert_array_equal(read_scan("a.tif").data, NOISY)


@pytest.mark.parametrize("state", ["link to nothing", "empty"])
def test_a_bval_file_without_content_is_named_by_every_route(state):
    save("dwi.nii", np.stack([NOISY] * 2, -1))
    if state == "empty":
        Path("dwi.bval").touch()
    else:
        Path("dwi.bval").symlink_to("annex/absent")
    refuses("correct", "dwi.nii", "-o", "out.nii", saying=["dwi.bval", state])
    with pytest.raises(MbfcError, match=state):
        mbfc.correct(nib.load("dwi.nii"))
    with pytest.raises(MbfcError, match=state):
        ReferenceVolumed("scan")(LoadScand("scan")({"scan": "dwi.nii"}))


def test_a_scan_mask_or_matrix_that_links_to_nothing_is_named():
    save("in/a.nii", NOISY)
    save("masks/a.nii", SMALL.mask)
    nib.save(nib.AnalyzeImage(NOISY, AFFINE), "b.hdr")
    for link in ("masks/a_mask.nii", "b.mat", "c.nii"):
        Path(link).symlink_to("absent")
    refuses("correct", "in", "-o", "out", "--mask", "masks", saying="a_mask.nii: this is a link")
    refuses("correct", "b.hdr", "-o", "out.nii", saying="b.mat: this is a link")
    refuses("correct", "c.nii", "-o", "out.nii", saying="c.nii: this is a link")


@pytest.mark.slow
def test_a_full_disk_leaves_nothing_in_any_format():
    """In a process of its own, since a limit on the size of files would also stop pytest's."""
    save("in.nii", NOISY)
    save("slice.nii", np.random.default_rng(0).uniform(1, 6e4, (40, 40)).astype("f"))
    endings = "nii nii.gz hdr mgz mnc nrrd nhdr mha mhd tif"
    code = f"""if True:
        import os, resource
        from mbfc.cli import main
        resource.setrlimit(resource.RLIMIT_FSIZE, (2500, 2500))
        lines = [f"correct in.nii -o out/a.{{ending}} --method n4" for ending in {endings.split()}]
        lines += [f"ants -d 2 -i slice.nii -c [2] -o out/a.{{e}}" for e in ("png", "nii.gz", "tif")]
        for line in lines:
            assert (main(line.split()), os.listdir("out")) == (1, []), line
    """
    assert run(sys.executable, "-c", code).stderr.count("writing failed") == 13

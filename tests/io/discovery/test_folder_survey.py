"""Whatever in a folder may hold a scan is found, skipped with a reason, or failed."""

import gzip
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from builders.dicom import VOXELS, dataset, series
from builders.files import write_any
from builders.permissions import with_modes
from helpers import QUICK, SMALL, assert_same, cli, names_in, refuses, save, succeeds

import mbfc
from mbfc.io.discovery.folder_survey import scans_in, survey_folder
from mbfc.io.discovery.selection import select
from mbfc.io.formats.dicom.datasets import save_dataset
from mbfc.io.read_write import read_scan

FOLDER = Path("in")


@pytest.fixture(autouse=True)
def _one_scan():
    save("in/a/head.nii", SMALL.image)


@pytest.mark.parametrize(
    ("name", "way_out"),
    [
        ("b.mif", "mrconvert"),
        ("b.mif.gz", "mrconvert"),
        ("b+orig.HEAD", "3dAFNItoNIFTI"),
        ("b+orig.BRIK.gz", "3dAFNItoNIFTI"),
        ("2dseq", "BrkRaw"),
        ("b.zip", "Unpack"),
        ("b.tar.gz", "Unpack"),
        ("b.dcm.gz", "Unpack"),
    ],
)
def test_a_format_that_is_not_read_is_skipped_with_the_way_to_convert_it(name, way_out):
    (FOLDER / name).write_bytes(b"content")
    assert way_out in survey_folder(FOLDER).skipped[FOLDER / name]


def test_such_a_file_that_is_named_is_refused_with_the_way_to_convert_it():
    Path("b.mif").write_bytes(b"content")
    refuses("correct", "b.mif", "-o", "b.nii", saying=["b.mif", "mrconvert"])


def test_afnis_two_files_are_listed_once():
    for name in ("b+orig.HEAD", "b+orig.BRIK"):
        (FOLDER / name).touch()
    assert list(survey_folder(FOLDER).skipped) == [FOLDER / "b+orig.HEAD"]


def test_a_zarr_store_is_listed_as_one_scan():
    Path("in/b.ome.zarr/0").mkdir(parents=True)
    Path("in/b.ome.zarr/0/0").write_bytes(gzip.compress(b"a chunk"))
    assert list(survey_folder(FOLDER).skipped) == [FOLDER / "b.ome.zarr"]


def test_a_scan_whose_name_has_no_ending_is_known_by_its_content():
    Path("in/b").write_bytes(Path("in/a/head.nii").read_bytes())
    assert "NIfTI" in survey_folder(FOLDER).skipped[FOLDER / "b"]


@pytest.mark.parametrize("name", ["b.v", "b.raw", "b.mat", "meas.dat", "I.001", "b"])
def test_any_other_file_that_is_not_text_is_listed(name):
    (FOLDER / name).write_bytes(SMALL.image.tobytes())
    assert "convert it to NIfTI" in survey_folder(FOLDER).skipped[FOLDER / name]


@pytest.mark.parametrize("name", ["b", "b.dcm"])
def test_a_scan_under_a_name_of_no_use_is_listed_in_a_folder_and_read_when_it_is_named(name):
    write_any("b.mgz", SMALL.image).rename(FOLDER / name)
    assert "it holds MGH" in survey_folder(FOLDER).skipped[FOLDER / name]
    assert_same(read_scan(FOLDER / name).data, SMALL.image)


@pytest.mark.parametrize("output", ["out", "out.nii"])
def test_a_zarr_store_that_is_named_is_refused_with_the_way_to_convert_it(output):
    Path("b.zarr/0").mkdir(parents=True)
    Path("b.zarr/0/0").write_bytes(bytes(8))
    refuses("correct", "b.zarr", "-o", output, saying="does not read Zarr")


@pytest.mark.parametrize("ending", [".png", ".jpg", ".bmp", ".tif", ".nrrd", ".mha"])
def test_a_picture_in_colour_is_skipped_and_a_grey_one_is_not(ending):
    grey = np.full((1, 8, 8) if ending in (".nrrd", ".mha") else (8, 8), 200, np.uint8)
    for name, green in (("grey", grey), ("colour", grey // 4)):
        picture = sitk.GetImageFromArray(np.stack([grey, green, grey], -1), isVector=True)
        sitk.WriteImage(picture, f"in/{name}{ending}")
    _, skips = select(survey_folder(FOLDER).entries)
    assert [entry.place.stem for entry, _ in skips] == ["colour"]


def test_the_files_of_a_pair_are_one_scan_though_only_its_voxels_are_compressed():
    nib.save(nib.Spm2AnalyzeImage(SMALL.image, np.eye(4)[[1, 0, 2, 3]]), "in/b.hdr")
    Path("in/b.img.gz").write_bytes(gzip.compress(Path("in/b.img").read_bytes()))
    Path("in/b.img").unlink()
    survey = survey_folder(FOLDER)
    assert Path("in/b.mat").exists()
    assert [entry.place.name for entry in survey.entries] == ["head.nii", "b.hdr"]
    assert not survey.skipped


def test_a_second_copy_of_a_series_is_listed_once():
    series("b/{}")
    shutil.copytree("in/b", "in/c")
    ((path, reason),) = survey_folder(FOLDER).skipped.items()
    assert path == FOLDER / "c/0"
    assert "copy of a slice. The same holds for 7 more" in reason


@pytest.mark.parametrize("inputs", [["in"], ["in/a/head.nii", "in/spectrum.dcm"]])
def test_dicom_with_no_image_is_listed(inputs):
    spectrum = dataset(VOXELS[0], SOPClassUID=pydicom.uid.MRSpectroscopyStorage)
    del spectrum.PixelData
    save_dataset(spectrum, FOLDER / "spectrum.dcm")
    printed = succeeds("correct", *inputs, "-o", "out", *QUICK)
    assert "skipped: spectrum.dcm: it is DICOM with no image" in printed


def test_a_link_to_nothing_is_listed():
    Path("in/b").symlink_to("unmounted/b")
    assert "link to nothing" in survey_folder(FOLDER).skipped[FOLDER / "b"]


def test_files_that_hold_no_scan_are_not_listed():
    for name in ("README", "notes.txt", "head.json", "physio.tsv.gz", "table.xlsx", ".b.mif"):
        (FOLDER / name).write_bytes(b"text")
    with with_modes({"in/notes.txt": 0}):
        survey = survey_folder(FOLDER)
    assert (len(survey.entries), survey.skipped, survey.failed) == (1, {}, {})


def test_the_data_file_of_a_header_is_not_listed():
    Path("in/b.nhdr").write_text("NRRD0005\ntype: uchar\nencoding: gzip\ndata file: b.raw.gz\n")
    Path("in/b.raw.gz").write_bytes(gzip.compress(b"voxels"))
    assert not survey_folder(FOLDER).skipped


CLOSED = pytest.mark.parametrize("mode", [0, 0o444, 0o111], ids=["closed", "list", "enter"])


@CLOSED
def test_a_subfolder_that_may_not_be_read_is_a_failure_and_the_rest_is_corrected(mode):
    save("in/b/other.nii", SMALL.image)
    with with_modes({"in/b": mode}):
        status, printed = cli("correct", "in", "-o", "out", *QUICK)
    assert (status, names_in("out")) == (1, ["head.nii"])
    assert "in/b: this folder cannot be read" in printed


@pytest.mark.parametrize(
    "route",
    [scans_in, mbfc.correct, lambda folder: mbfc.bundles.inputs(folder, "out")],
    ids=["training", "python", "bundle"],
)
def test_a_subfolder_that_may_not_be_read_stops_every_other_route(route):
    Path("in/b").mkdir()
    with with_modes({"in/b": 0}), pytest.raises(mbfc.MbfcError, match="in/b: this folder cannot"):
        route("in")


def test_a_link_into_a_closed_folder_is_a_failure():
    save("theirs/b/other.nii", SMALL.image)
    Path("in/b").symlink_to("../theirs/b")
    with with_modes({"theirs": 0}):
        assert list(survey_folder(FOLDER).failed) == [FOLDER / "b"]


def test_a_file_that_may_not_be_read_and_may_be_dicom_is_a_failure():
    Path("in/IM1").write_bytes(b"content")
    with with_modes({"in/IM1": 0}):
        assert "in/IM1: it cannot be read" in survey_folder(FOLDER).failed[FOLDER / "IM1"]


def test_a_drives_own_closed_folder_is_no_failure():
    Path("in/lost+found").mkdir()
    with with_modes({"in/lost+found": 0}):
        assert not survey_folder(FOLDER).failed

"""Whatever in a folder may hold a scan is found, skipped with a reason, or failed."""

import gzip
from pathlib import Path

import pytest
from builders.permissions import with_modes
from helpers import QUICK, SMALL, cli, names_in, refuses, save

import mbfc
from mbfc.io.discovery.folder_survey import scans_in, survey_folder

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

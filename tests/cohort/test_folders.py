"""Correcting a folder: names, masks, and scans that fail or cannot be seen."""

import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from builders.permissions import with_modes
from builders.studies import CORRECT, table_rows, write_folder, write_scan
from helpers import AFFINE, QUICK, SMALL, assert_same, cli, load, names_in, refuses, succeeds

import mbfc
from mbfc.errors import MbfcError


def field_within(mask, image=SMALL.image):
    result = mbfc.correct(nib.Nifti1Image(image, AFFINE), "n4", iterations=[5], mask=mask)
    return result.field.dataobj


def test_a_folder_keeps_its_names_and_subfolders():
    write_scan("in/a.nii")
    write_scan("in/deep/b.nii.gz")
    succeeds("correct", "in", "-o", "in/out", *QUICK)
    assert_same(load("in/out/a.nii"), SMALL.image / field_within(None))
    assert_same(load("in/out/deep/b.nii.gz"), load("in/out/a.nii"))


def test_an_output_with_no_suffix_is_a_folder():
    succeeds("correct", write_scan("a.nii"), "-o", "out/", *QUICK)
    assert names_in("out") == ["a.nii"]


def test_masks_are_matched_by_name_and_are_not_corrected():
    for name, mask in (("a", SMALL.labels > 1), ("b", SMALL.mask)):
        write_scan(f"in/{name}.nii")
        write_scan(f"in/{name}_mask.nii", mask)
    printed = succeeds(*CORRECT, "--mask", "in", "--field", "fields")
    assert "Left out 2" in printed
    assert_same(load("fields/a.nii"), field_within(SMALL.labels > 1))
    assert_same(load("fields/b.nii"), field_within(SMALL.mask))


def test_a_group_is_fitted_in_the_union_of_its_masks():
    left, right = SMALL.mask.copy(), SMALL.mask.copy()
    left[15:] = False
    right[:9] = False
    for echo, mask in ((1, left), (2, right)):
        write_scan(f"in/gre_e{echo}.nii")
        write_scan(f"masks/gre_e{echo}.nii", mask)
    succeeds(*CORRECT, "--mask", "masks", "--field", "fields", "--save-mask", "used")
    np.testing.assert_array_equal(load("used/gre_e2.nii"), SMALL.mask)
    assert_same(load("fields/gre_e1.nii"), field_within(SMALL.mask))


def test_a_scan_without_a_mask_fails_alone():
    write_folder(2)
    write_scan("masks/0_mask.nii", SMALL.mask)
    status, printed = cli(*CORRECT, "--mask", "masks")
    assert (status, names_in("out")) == (1, ["0.nii"])
    assert "holds no mask named 1.nii or 1_mask.nii" in printed


def test_a_bad_scan_is_listed_last_and_does_not_stop_the_rest():
    write_folder(2)
    Path("in/0_broken.nii").write_text("no scan")
    status, printed = cli(*CORRECT)
    assert (status, names_in("out")) == (1, ["0.nii", "1.nii"])
    assert "0_broken.nii" in printed.splitlines()[-1]


def test_a_name_with_no_room_for_its_sidecar_fails_alone():
    write_folder(1)
    write_scan(f"in/{'x' * 250}.nii")
    status, printed = cli(*CORRECT)
    assert (status, names_in("out")) == (1, ["0.nii"])
    assert "Rename the scan" in printed


def test_a_folder_that_cannot_be_read_is_a_failure_in_the_table():
    write_folder(1)
    write_scan("in/closed/b.nii")
    with with_modes({"in/closed": 0}):
        status, printed = cli(*CORRECT, "--table", "qc.tsv")
    assert (status, names_in("out")) == (1, ["0.nii"])
    assert "error: in/closed: " in printed
    last_row = table_rows("qc.tsv")[-1]
    assert (last_row["input"], last_row["status"]) == ("in/closed", "failed")


def test_failures_are_listed_although_the_report_cannot_be_written(monkeypatch):
    def fail(*_, **__):
        raise MbfcError("qc.html: writing failed")

    monkeypatch.setattr("mbfc.cohort.qc.summaries.write_summaries", fail)
    write_folder(1)
    Path("in/broken.nii").write_text("no scan")
    status, printed = cli(*CORRECT, "--report", "qc.html")
    assert status == 1
    assert "error: in/broken.nii" in printed
    assert "error: qc.html" in printed


def test_two_inputs_with_one_output_are_refused():
    inputs = [str(write_scan("in/a.nii")), str(write_scan("other/a.nii"))]
    refuses("correct", *inputs, "-o", "out", saying=inputs)


@pytest.mark.parametrize("name", ["0.nii", "0.nii.json"])
def test_a_file_that_is_not_ours_is_replaced_only_on_request(name):
    write_folder(1)
    Path("out").mkdir()
    Path("out", name).write_text("precious")
    refuses(*CORRECT, saying=[f"out/{name}", "--overwrite"])
    succeeds(*CORRECT, "--overwrite")


def test_inputs_are_not_replaced_even_on_request():
    write_folder(1)
    refuses("correct", "in", "-o", "in", "--overwrite", saying="is an input")


def test_a_folder_with_no_scan_is_refused_with_what_it_holds():
    write_scan("in/a_mask.nii", SMALL.mask)
    refuses(*CORRECT, saying=["no scans", "a_mask.nii"])


def test_the_output_folder_is_listed_no_more_often_for_more_scans(monkeypatch):
    listed = []
    scandir = os.scandir
    monkeypatch.setattr(os, "scandir", lambda path: listed.append(str(path)) or scandir(path))
    write_folder(8)
    succeeds(*CORRECT)
    assert 0 < sum(path.endswith("out") for path in listed) <= 4

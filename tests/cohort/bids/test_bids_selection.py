"""Which scans of a data set are taken, and how the user hears of the others."""

import os
from pathlib import Path

import pytest
from builders.permissions import with_modes
from builders.studies import (
    GROUP,
    PARTICIPANT,
    add_bids_scan,
    add_participants,
    table_states,
)
from helpers import QUICK, cli, names_in, refuses, succeeds

CORRECT = ("correct", "raw", "-o", "out", *QUICK)


@pytest.fixture
def sessions():
    for subject, session in (("01", "a"), ("01", "b"), ("02", "a")):
        add_bids_scan(f"sub-{subject}/ses-{session}/anat/sub-{subject}_ses-{session}_T1w")


@pytest.mark.parametrize(
    "labels",
    [
        "--participant-label sub-01 --session-label b",
        "--participant_label 01 --participant_label 02 --session_label ses-b",
    ],
)
def test_labels_choose_participants_and_sessions(sessions, labels):
    succeeds(*PARTICIPANT, *labels.split())
    assert names_in("out") == ["sub-01_ses-b_desc-biascorr_T1w.nii.gz"]


def test_both_commands_write_the_same_derivatives(sessions):
    succeeds(*CORRECT, "--participant", "sub-02")
    assert "2 corrected, 1 already" in succeeds(*PARTICIPANT)


@pytest.mark.parametrize("level", [PARTICIPANT, GROUP], ids=["participant", "group"])
def test_an_unknown_label_is_refused_with_the_known_ones(sessions, level):
    refuses(*level, "--participant-label", "01", "2", saying=["no sub-2.", "are: 01, 02."])
    refuses(*level, "--session-label", "c", saying=["no ses-c", "are: a, b."])
    refuses(*level, "--participant-label", "02", "--session-label", "b", saying="are: a.")


def test_an_unknown_suffix_is_refused_with_the_known_ones():
    add_bids_scan()
    add_bids_scan("sub-01/func/sub-01_task-x_bold")
    refuses(*CORRECT, "--suffix", "T1w", "T2", saying=["no T2 scan", "T1w, bold"])


def test_other_suffixes_are_mentioned_but_not_corrected():
    add_bids_scan()
    add_bids_scan("sub-01/func/sub-01_task-x_bold")
    assert "only with --suffix: bold" in succeeds(*PARTICIPANT)
    assert names_in("out") == ["sub-01_desc-biascorr_T1w.nii.gz"]


def test_ignored_files_and_hidden_folders_are_left_out():
    for name in (
        "anat/sub-01_run-1_T2w",
        "anat/sub-01_run-2_T2w",
        ".old/sub-01_T1w",
        "bad/sub-01_T1w",
    ):
        add_bids_scan(f"sub-01/{name}")
    Path("raw/.bidsignore").write_text("# Notes\r\nbad/\r\n*_T2w.*\r\n!*run-2*\r\n", "utf-8-sig")
    assert succeeds(*PARTICIPANT).count(".bidsignore lists it") == 2
    assert names_in("out") == ["sub-01_run-2_desc-biascorr_T2w.nii.gz"]


def test_a_map_is_skipped_unless_its_suffix_is_named():
    add_bids_scan()
    add_bids_scan("sub-01/anat/sub-01_T1map")
    assert "T1map.nii.gz: it is a computed map" in succeeds(*PARTICIPANT)
    assert "warning: sub-01/anat/sub-01_T1map" in succeeds(*PARTICIPANT, "--suffix", "T1map")


@pytest.mark.parametrize(
    ("name", "way_out"),
    [
        ("sub-02_T1w.ome.zarr/zarr.json", "Convert it"),
        ("sub-02_T1w.mif", "mrconvert"),
        ("sub-02_T1w.mgz", "Convert it"),
        ("T1w.nii", "Rename it"),
        ("scan.mif", "mrconvert"),
        ("dicom.zip", "npack"),
    ],
)
def test_a_scan_that_cannot_be_taken_is_listed_with_the_way_out(name, way_out):
    add_bids_scan()
    path = Path("raw/sub-02/anat", name)
    path.parent.mkdir(parents=True)
    path.write_text("{}")
    (line,) = (line for line in succeeds(*PARTICIPANT).splitlines() if "skipped: sub-02" in line)
    assert way_out in line
    refuses(*PARTICIPANT, "--participant-label", "02", saying=way_out)


@pytest.mark.parametrize("more", [(), ("--session-label", "a")], ids=["all", "one session"])
@pytest.mark.parametrize("mode", [0, 0o444], ids=["closed", "listed but not entered"])
def test_a_participant_that_cannot_be_read_fails_at_both_levels(sessions, more, mode):
    for level in (PARTICIPANT, GROUP):
        with with_modes({"raw/sub-02": mode}):
            status, printed = cli(*level, *more)
        assert status == 1
        assert "error: raw/sub-02: " in printed
    assert table_states()[0] == "corrected"
    assert table_states()[-1] == "failed"


def test_a_participant_that_is_a_link_to_nothing_fails():
    add_participants("01")
    Path("raw/sub-02").symlink_to("unmounted")
    status, printed = cli(*PARTICIPANT)
    assert status == 1
    assert "error: raw/sub-02: " in printed


def test_the_root_is_not_listed_for_each_scan(monkeypatch):
    add_participants(*"abcdefgh")
    os.utime("raw", (1, 1))  # The listing of a folder that has only just changed is not kept.
    listed = []
    listdir = os.listdir
    monkeypatch.setattr(os, "listdir", lambda path: listed.append(str(path)) or listdir(path))
    succeeds(*PARTICIPANT)
    assert sum(path.endswith("raw") for path in listed) < 4

"""Folders are listed in one order, and not once for each scan."""

import os
from pathlib import Path

import pytest

from mbfc.io.discovery import bids, listing
from mbfc.io.discovery.single_input import acquisition_beside

LONG_AGO_NS = 10**18


def touch(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()


def stamp(folder, time_ns):
    os.utime(folder, ns=(time_ns, time_ns))


@pytest.fixture
def listed(monkeypatch):
    """The folders that have been listed, once for each time."""
    folders = []
    list_names = os.listdir

    def note_and_list(folder):
        folders.append(Path(folder).name)
        return list_names(folder)

    monkeypatch.setattr(os, "listdir", note_and_list)
    return folders


def test_a_folders_files_come_before_its_subfolders():
    touch("in/b/x", "in/z", "in/a/y", "in/a/c/w", "in/.hidden/v")
    names = [path.name for path in listing.visible_files(Path("in"))]
    assert names == ["z", "y", "w", "x"]


def test_a_loop_of_links_is_listed_once():
    touch("in/a/x")
    Path("in/a/again").symlink_to("..")
    assert listing.visible_files(Path("in")) == [Path("in/a/x")]


def test_the_output_folder_is_left_out_unless_it_is_the_input():
    touch("in/x", "in/out/y")
    assert listing.visible_files(Path("in"), [Path("in/out"), Path("in")]) == [Path("in/x")]


def test_a_bids_root_is_listed_once_for_all_its_scans(listed):
    scans = [Path(f"raw/sub-{n}/anat/sub-{n}_T1w.nii") for n in range(5)]
    touch("raw/dataset_description.json", "raw/T1w.json", *scans)
    stamp("raw", LONG_AGO_NS)
    for scan in scans:
        assert list(bids.inherited(scan, ".json")) == [Path("raw/T1w.json")]
    assert listed.count("raw") == 1


def test_a_folder_is_listed_once_for_the_partners_of_all_its_scans(listed):
    scans = [Path(f"in/{n}_e{echo}.nii") for n in range(3) for echo in (1, 2)]
    touch(*scans)
    stamp("in", LONG_AGO_NS)
    assert [len(acquisition_beside(scan)) for scan in scans] == [2] * 6
    assert listed.count("in") == 1


def test_a_folder_that_has_changed_is_listed_again():
    touch("in/a")
    stamp("in", LONG_AGO_NS)
    assert listing.names_in_folder(Path("in")) == ("a",)
    touch("in/b")
    stamp("in", LONG_AGO_NS + 1)
    assert listing.names_in_folder(Path("in")) == ("a", "b")


def test_a_change_within_one_tick_of_the_clock_is_seen(monkeypatch):
    monkeypatch.setattr(listing.time, "time_ns", lambda: LONG_AGO_NS + 1000)
    for name in ("a", "b"):
        touch(f"in/{name}")
        stamp("in", LONG_AGO_NS)
        assert listing.names_in_folder(Path("in"))[-1] == name


def test_a_scan_inherits_from_the_root_down_and_never_from_another_subject():
    inherited = ["raw/T1w.json", "raw/acq-a_T1w.json", "raw/sub-1/sub-1_T1w.json"]
    others = ["raw/acq-b_T1w.json", "raw/sub-10_T1w.json", "raw/T2w.json", "T1w.json"]
    touch("raw/dataset_description.json", *inherited, *others)
    scan = Path("raw/sub-1/anat/sub-1_acq-a_T1w.nii")
    assert list(bids.inherited(scan, ".json")) == list(map(Path, inherited))

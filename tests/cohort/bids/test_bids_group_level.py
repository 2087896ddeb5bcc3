"""The group level tells what each participant's last run left."""

import os
import signal
from pathlib import Path

import pytest
from builders.studies import (
    GROUP,
    PARTICIPANT,
    add_bids_scan,
    add_participants,
    edit_json,
    in_children,
    shaded,
    table_rows,
    table_states,
    write_scan,
)
from helpers import QUICK, cli, contents, refuses, succeeds

from mbfc.cli import study
from mbfc.cohort import running
from mbfc.cohort.bids import logs
from mbfc.errors import MbfcError

RESULT = Path("out/sub-01/anat/sub-01_desc-biascorr_T1w.nii.gz")


@pytest.fixture
def corrected_scan():
    scan = add_bids_scan()
    succeeds(*PARTICIPANT)
    return scan


def assert_reported_as_failed(saying):
    assert cli(*GROUP)[0] == 1
    row = table_rows()[0]
    assert row["status"] == "failed"
    assert saying in row["notes"]


def fail_to_write(*_):
    raise MbfcError("writing failed (No space left on device)")


def test_it_needs_a_participant_run_first():
    add_bids_scan()
    refuses(*GROUP, saying="participant level first")


def test_it_changes_no_result(corrected_scan):
    before = contents("out/sub-01")
    succeeds(*GROUP, "--overwrite")
    assert contents("out/sub-01").items() >= before.items()
    assert table_states() == ["corrected"]


def test_its_report_cannot_replace_a_scan(corrected_scan):
    for path in (corrected_scan, RESULT):
        refuses(*GROUP, "--report", path, "--overwrite", saying="this is an input")


def test_each_row_has_the_method_of_its_own_run(corrected_scan):
    add_participants("02")
    succeeds("bids", "raw", "out", "participant", "--participant-label", "02", "--save-field")
    succeeds(*GROUP, "--jobs", "2")
    assert [row["method"] for row in table_rows()] == ["n4", "pairfit"]


def test_a_scan_that_no_run_reached_is_missing_but_no_failure(corrected_scan):
    add_participants("02")
    add_bids_scan("sub-01/anat/sub-01_T2w")  # No run took this suffix, so it is not missed.
    assert "level for sub-02" in succeeds(*GROUP)
    assert table_states() == ["corrected", "missing"]


def test_options_of_the_participant_level_bring_a_warning(corrected_scan):
    assert "no effect" not in succeeds(*GROUP, "--participant-label", "01")
    assert "no effect" in succeeds(*GROUP, *QUICK)


def test_scans_are_grouped_by_a_known_column_only(corrected_scan):
    Path("raw/participants.tsv").write_text("participant_id\tsite\nsub-01\tLeeds\n")
    refuses(*GROUP, "--group-by", "place", saying="site")
    succeeds(*GROUP, "--group-by", "site")
    assert "Leeds" in Path("out/qc.tsv").read_text()


def test_a_scan_that_has_changed_since_is_a_failure(corrected_scan):
    write_scan(corrected_scan, shaded(2))
    assert_reported_as_failed("has changed since")


def test_a_damaged_result_is_a_failure(corrected_scan):
    RESULT.write_text("cut short")
    assert_reported_as_failed("not as it was written")


@pytest.mark.parametrize("command", [PARTICIPANT, ("correct", "raw", "-o", "out", *QUICK)])
def test_a_failure_holds_until_either_command_succeeds(command):
    add_bids_scan().write_text("damaged")
    cli(*command)
    assert_reported_as_failed("sub-01_T1w.nii.gz: ")
    add_bids_scan()
    succeeds(*command)
    succeeds(*GROUP)
    assert not contents("out/logs")


def test_a_failed_rerun_is_not_hidden_by_the_earlier_result(corrected_scan, monkeypatch):
    monkeypatch.setattr(running, "stage_result", fail_to_write)
    cli(*PARTICIPANT, "-O", "bins=99")
    assert_reported_as_failed("No space left")


def test_a_failure_is_noted_even_with_no_room_for_its_cause(corrected_scan, monkeypatch):
    Path("out/logs/sub-01/anat").mkdir(parents=True)
    monkeypatch.setattr(running, "stage_result", fail_to_write)
    monkeypatch.setattr(logs, "put_text", fail_to_write)
    assert "No space left" in cli(*PARTICIPANT, "-O", "bins=99")[1]
    assert_reported_as_failed("its last run failed")


def test_a_failure_is_noted_before_the_run_is_killed():
    add_participants("01", "02")[0].write_text("damaged")

    def run_and_die_in_place_of_finishing(_):
        study._conclude = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
        cli(*PARTICIPANT)

    assert in_children(run_and_die_in_place_of_finishing, [None]) == [-signal.SIGKILL]
    assert_reported_as_failed("sub-01_T1w.nii.gz: ")


def test_a_note_of_a_later_release_is_not_misread():
    add_bids_scan().write_text("damaged")
    cli(*PARTICIPANT)
    (note,) = contents("out/logs")
    edit_json(note, format_version=2)
    assert_reported_as_failed("Upgrade mbfc")

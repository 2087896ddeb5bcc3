"""The top-level files of the derivatives, which people and other runs write to as well."""

import json
import ntpath
import os
from pathlib import Path

import pytest
from builders.studies import (
    GROUP,
    PARTICIPANT,
    add_participants,
    before_moving_in,
    edit_json,
    in_children,
    strict_json,
    table_states,
    validator_errors,
)
from helpers import cli, contents, names_in, refuses, succeeds

from mbfc.cohort.bids.shared_files import add_lines, put_text

DESCRIPTION = Path("out/dataset_description.json")
IGNORE = Path("out/.bidsignore")


@pytest.fixture(autouse=True)
def _raw(_in_own_folder):
    add_participants("01")
    Path("out").mkdir()


@pytest.mark.parametrize("more", [(), ("--overwrite",)])
def test_what_a_person_changed_in_the_description_stays_byte_for_byte(more):
    succeeds(*PARTICIPANT)
    makers = [*strict_json(DESCRIPTION)["GeneratedBy"], {"Name": "Manual"}]
    links = {"raw": "doi:10.0000/1", "atlas": "../atlas"}
    edit_json(DESCRIPTION, Name="Ours", Authors=["Zoë"], GeneratedBy=makers, DatasetLinks=links)
    edited = DESCRIPTION.read_bytes()
    add_participants("02")
    succeeds(*PARTICIPANT, *more)
    assert DESCRIPTION.read_bytes() == edited


def test_the_link_follows_the_raw_data_set_and_the_licence_stays():
    succeeds(*PARTICIPANT)
    edit_json(DESCRIPTION, License="CC0")
    Path("raw").rename("my study")
    succeeds("bids", "my study", *PARTICIPANT[2:])
    description = strict_json(DESCRIPTION)
    assert (description["DatasetLinks"], description["License"]) == (
        {"raw": "../my%20study"},
        "CC0",
    )


def test_another_pipelines_description_is_never_replaced():
    theirs = json.dumps({"Name": "T", "GeneratedBy": [{"Name": "FAST", "Description": "mbfc"}]})
    DESCRIPTION.write_text(theirs)
    refuses(*PARTICIPANT, saying="another data set")
    assert "stays as it is" in succeeds(*PARTICIPANT, "--overwrite")
    assert DESCRIPTION.read_text() == theirs


def test_a_description_with_a_typing_error_is_not_replaced():
    DESCRIPTION.write_text('{"Authors": ["Zoë",]}', "utf-8")
    refuses(*PARTICIPANT, "--overwrite", saying=[str(DESCRIPTION), "not valid JSON"])


def test_a_persons_readme_gets_no_second_one():
    Path("out/README.md").write_text("Ours")
    succeeds(*PARTICIPANT)
    assert not Path("out/README").exists()


def test_a_raw_data_set_on_another_drive_is_linked_by_its_uri(monkeypatch):
    monkeypatch.setattr(os.path, "relpath", lambda *_: ntpath.relpath("D:/raw", "C:/out"))
    succeeds(*PARTICIPANT)
    assert strict_json(DESCRIPTION)["DatasetLinks"]["raw"] == Path("raw").resolve().as_uri()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_persons_ignore_file_keeps_its_lines(encoding):
    IGNORE.write_text("*.html\r\nnotes/", encoding)
    succeeds(*PARTICIPANT)
    assert IGNORE.read_text().split() == ["*.html", "notes/", "*_biasfield.*"]


def test_nothing_is_written_through_a_link():
    IGNORE.symlink_to("../stored")
    assert "link to nothing" in cli(*PARTICIPANT)[1]
    Path("stored").write_text("notes/\n")
    succeeds(*PARTICIPANT)
    assert Path("stored").read_text() == "notes/\n"
    assert IGNORE.read_text().split() == ["notes/", "*.html", "*_biasfield.*"]


def test_runs_that_share_a_file_lose_nothing():
    def write_many_times(run_number):
        for index in range(30):
            put_text(Path(f"out/{index}.json"), "whole" * 1000)
            assert Path(f"out/{index}.json").read_text() == "whole" * 1000
            add_lines(Path("out/list"), ["all", f"{run_number}-{index}"])

    assert in_children(write_many_times, range(4)) == [0] * 4
    assert len(set(Path("out/list").read_text().splitlines())) == 4 * 30 + 1
    assert len(contents("out")) == 31


@pytest.mark.parametrize("ending", ["biascorr_T1w.json", "biascorr_T1w.nii.gz"])
def test_a_second_run_for_a_participant_does_not_spoil_the_first(ending):
    def first_run(_):
        def second_run():
            assert in_children(lambda _: succeeds(*PARTICIPANT), [None]) == [0]

        before_moving_in(ending, second_run)
        succeeds(*PARTICIPANT)

    assert in_children(first_run, [None]) == [0]
    assert names_in("out") == ["sub-01_desc-biascorr_T1w.nii.gz"]
    assert "1 already" in succeeds(*PARTICIPANT)


@pytest.mark.slow
def test_a_job_array_leaves_a_valid_data_set():
    labels = ["01", "02", "03", "04"]
    add_participants(*labels)[-1].write_text("damaged")

    def run_participant(label):
        status, printed = cli(*PARTICIPANT, "--save-mask", "--participant-label", label)
        assert status == (1 if label == "04" else 0), printed

    assert in_children(run_participant, labels) == [0] * 4
    assert list(Path("out").rglob(".*")) == [IGNORE]
    cli(*GROUP)
    assert table_states() == ["corrected", "corrected", "corrected", "failed"]
    assert validator_errors("out") == []

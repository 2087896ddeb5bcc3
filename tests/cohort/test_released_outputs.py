"""Resuming from the very files that the release 0.1.0 wrote."""

import shutil
from pathlib import Path

import pytest
from builders.studies import edit_json, strict_json, table_rows, table_states, write_scan
from helpers import QUICK, cli, contents, load, succeeds

import mbfc
from mbfc.cohort import sidecars

FOLDER = ("correct", "scans", "-o", "corrected", *QUICK)
BIDS = ("bids", "raw", "derivatives")
SUB_01 = (*BIDS, "participant", "--participant-label", "01", "--suffix", "T1w", "dwi")
T1W_SIDECAR = Path("derivatives/sub-01/anat/sub-01_desc-biascorr_T1w.json")


@pytest.fixture(autouse=True)
def _released_files(_in_own_folder):
    shutil.copytree(Path(__file__).with_name("released"), ".", dirs_exist_ok=True)


def version_in_description():
    return strict_json("derivatives/dataset_description.json")["GeneratedBy"][0]["Version"]


def test_a_sidecar_is_read_with_the_settings_that_it_left_out():
    record = sidecars.read(T1W_SIDECAR)
    assert record["format_version"] == 2
    assert (record["settings"]["stiffness"], record["settings"]["slice_gains"]) == (1, False)


@pytest.mark.parametrize(
    ("words", "saying"),
    [
        (FOLDER, "3 results are kept from mbfc 0.1.0"),
        (SUB_01, "2 results are kept from mbfc 0.1.0"),
        ((*SUB_01, "-O", "stiffness=1"), "2 results are kept from mbfc 0.1.0"),
        (("correct", "scans/a.nii.gz", "-o", "corrected/a.nii.gz", *QUICK), "1 result is kept"),
    ],
)
def test_unchanged_results_are_kept_and_the_user_is_told(words, saying):
    before = contents(".")
    assert saying in succeeds(*words)
    assert contents(".") == before


def test_a_changed_scan_is_redone_with_a_warning_of_the_mixture():
    write_scan("scans/a.nii.gz")
    printed = succeeds(*FOLDER)
    assert "1 corrected, 2 already" in printed
    assert "mixes releases" in printed


@pytest.mark.parametrize("more", [("--overwrite",), ("-O", "stiffness=3")])
def test_they_are_redone_on_request_or_with_other_settings(more):
    assert "2 corrected" in succeeds(*SUB_01, *more)
    assert strict_json(T1W_SIDECAR)["mbfc_version"] == version_in_description() == mbfc.__version__


def test_other_shipped_weights_are_no_reason_to_redo_them():
    edit_json(T1W_SIDECAR, weights_sha256="0" * 64)
    assert "0 corrected, 2 already" in succeeds(*SUB_01)


def test_a_field_is_not_added_at_the_price_of_the_result():
    result = write_scan("corrected/a.nii.gz", load("corrected/a.nii.gz") + 1)
    sidecar = Path("corrected/a.nii.gz.json")
    entry = sidecars.output_entry(result, sidecar, sidecars.hash_output(result))
    edit_json(sidecar, outputs={"corrected": entry})  # As if the release had computed just this.
    before = contents(".")
    status, printed = cli("correct", "scans/a.nii.gz", "-o", result, "--field", "f.nii", *QUICK)
    assert (status, contents(".")) == (1, before)
    assert "Pass --overwrite" in printed


def test_a_field_is_added_if_the_result_comes_out_the_same():
    succeeds(*FOLDER, "--overwrite")
    edit_json("corrected/a.nii.gz.json", mbfc_version="0.1.0")
    result = Path("corrected/a.nii.gz").read_bytes()
    succeeds(*FOLDER, "--field", "fields")
    assert Path("fields/a.nii.gz").exists()
    assert Path("corrected/a.nii.gz").read_bytes() == result


def test_a_lost_echo_is_not_redone_beside_one_with_another_field():
    edit_json("corrected/b_e1.nii.gz.json", weights_sha256="0" * 64)
    Path("corrected/b_e2.nii.gz").unlink()
    assert cli(*FOLDER)[0] == 1
    assert not Path("corrected/b_e2.nii.gz").exists()


def test_the_group_level_warns_of_results_from_two_releases():
    write_scan("raw/sub-02/anat/sub-02_T1w.nii.gz")
    succeeds(*BIDS, "participant")
    assert f"from mbfc 0.1.0 and {mbfc.__version__}" in succeeds(*BIDS, "group")


def test_the_group_level_reads_their_sidecars_and_logs_and_renews_their_table():
    Path("raw/sub-02/anat/sub-02_T1w.nii.gz").write_text("otherwise damaged")
    assert cli(*BIDS, "group")[0] == 1
    assert table_states("derivatives/qc.tsv") == ["corrected", "corrected", "failed"]
    assert "is not a gzip file" in table_rows("derivatives/qc.tsv")[2]["notes"]
    assert version_in_description() == "0.1.0"

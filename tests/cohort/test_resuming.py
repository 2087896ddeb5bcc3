"""Running a command again: what is kept, what is redone, and what is cleared away."""

from pathlib import Path

import numpy as np
import pytest
from builders.studies import CORRECT, edit_json, killed_before, shaded, write_folder, write_scan
from helpers import QUICK, ROOT, SMALL, cli, contents, load, names_in, refuses, succeeds

import mbfc


def test_a_rerun_touches_nothing_that_is_current():
    write_folder(2)
    succeeds(*CORRECT)
    times = {path: path.stat().st_mtime_ns for path in Path("out").iterdir()}
    assert "0 corrected, 2 already" in succeeds(*CORRECT)
    assert {path: path.stat().st_mtime_ns for path in Path("out").iterdir()} == times


@pytest.mark.parametrize("content", [None, b"cut short"], ids=["gone", "damaged"])
def test_an_output_that_is_not_as_written_is_redone(content):
    write_folder(2)
    succeeds(*CORRECT)
    whole = contents("out")
    Path("out/0.nii").unlink()
    if content:
        Path("out/0.nii").write_bytes(content)
    assert "1 corrected, 1 already" in succeeds(*CORRECT)
    assert contents("out") == whole


@pytest.mark.parametrize("changed", ["in/0.nii", "masks/0.nii", "weights/0.nii"])
def test_a_changed_input_is_redone(changed):
    write_folder(1)
    write_scan("masks/0.nii", SMALL.mask)
    write_scan("weights/0.nii", SMALL.mask)
    words = (*CORRECT, "--mask", "masks", "--weights", "weights")
    succeeds(*words)
    write_scan(changed, load(changed) * (SMALL.labels > 1))
    assert "1 corrected" in succeeds(*words)


def test_other_settings_are_redone():
    write_folder(1)
    succeeds(*CORRECT)
    assert "1 corrected" in succeeds(*CORRECT, "-O", "bins=99")
    assert "1 corrected" in succeeds(*CORRECT)


@pytest.mark.parametrize("release", [mbfc.__version__, "0.1.0"])
def test_a_checkpoint_with_other_weights_is_redone(release):
    write_folder(1)
    words = (
        "correct",
        "in",
        "-o",
        "out",
        "-O",
        f"checkpoint={ROOT}/bundles/pairfit/models/model.pt",
    )
    succeeds(*words)
    edit_json("out/0.nii.json", mbfc_version=release)
    assert "1 already" in succeeds(*words)
    edit_json("out/0.nii.json", weights_sha256="0" * 64)
    assert "1 corrected" in succeeds(*words)


def test_a_changed_echo_has_the_other_echoes_redone():
    write_scan("in/gre_e1.nii")
    write_scan("in/gre_e2.nii")
    succeeds(*CORRECT)
    write_scan("in/gre_e2.nii", shaded(2))
    assert "2 corrected" in succeeds(*CORRECT)


def test_other_settings_replace_a_named_file_only_on_request():
    words = ("correct", write_scan("a.nii"), "-o", "b.nii", *QUICK)
    succeeds(*words)
    assert "up to date" in succeeds(*words)
    refuses(*words, "-O", "bins=99", saying="--overwrite")
    assert "Wrote" in succeeds(*words, "-O", "bins=99", "--overwrite")


@pytest.mark.parametrize("ending", ["out/1.nii.json", "out/1.nii", "fields/1.nii"])
def test_a_killed_run_resumes_to_the_files_of_a_whole_one(ending):
    write_folder(3)
    killed_before(ending, *CORRECT, "--field", "fields")
    succeeds(*CORRECT, "--field", "fields")
    resumed = contents(".")
    assert not list(Path().glob("*/.*partial*"))
    succeeds(*CORRECT, "--field", "fields", "--overwrite")
    assert contents(".") == resumed


def test_a_killed_runs_folder_is_removed_although_nothing_is_left_to_do():
    write_folder(1)
    succeeds(*CORRECT)
    Path("out/.0.nii.partial-abcd1234").mkdir()
    assert "1 already" in succeeds(*CORRECT)
    assert not list(Path("out").glob(".*"))


def test_a_failure_says_that_the_old_result_is_still_there():
    (scan,) = write_folder(1)
    succeeds(*CORRECT)
    scan.write_text("damaged")
    assert "out/0.nii is still that of an earlier run" in cli(*CORRECT)[1]


def test_a_stale_field_beside_the_result_is_removed():
    (scan,) = write_folder(1)
    succeeds(*CORRECT, "--field", "out")
    write_scan(scan, shaded(2))
    assert "removed out/0_field.nii" in succeeds(*CORRECT)
    assert names_in("out") == ["0.nii"]


def test_a_stale_field_elsewhere_is_named_once_and_can_be_renewed():
    (scan,) = write_folder(1)
    succeeds(*CORRECT, "--field", "fields")
    write_scan(scan, shaded(2))
    assert "fields/0.nii, the field that an earlier run saved, does not" in succeeds(*CORRECT)
    assert "earlier run" not in succeeds(*CORRECT, "--overwrite")
    succeeds(*CORRECT, "--field", "fields")
    np.testing.assert_allclose(load("out/0.nii") * load("fields/0.nii"), shaded(2), rtol=1e-5)


@pytest.mark.parametrize(
    ("field", "notice"), [("bias.nii", " bias.nii, the field"), ("a/b/bias.nii", ": the field")]
)
def test_the_stale_field_of_one_file_is_named_if_it_lies_near(field, notice):
    (scan,) = write_folder(1)
    command = ("correct", scan, "-o", "one.nii", "--overwrite", *QUICK)
    succeeds(*command, "--field", field)
    write_scan(scan, shaded(2))
    assert notice in succeeds(*command)
    assert Path(field).exists()


def test_a_field_that_still_fits_stays_until_it_does_not():
    (scan,) = write_folder(1)
    succeeds(*CORRECT, "--field", "out")
    assert "earlier run" not in succeeds(*CORRECT, "--save-mask", "masks")
    assert names_in("out") == ["0.nii", "0_field.nii"]
    write_scan(scan, shaded(2))
    succeeds(*CORRECT)
    assert names_in("out") == ["0.nii"]


def test_a_stale_mask_that_someone_edited_is_named_and_kept():
    (scan,) = write_folder(1)
    succeeds(*CORRECT, "--save-mask", "out")
    write_scan("out/0_mask.nii", SMALL.labels > 1)
    write_scan(scan, shaded(2))
    assert "out/0_mask.nii, the mask that an earlier run saved" in succeeds(*CORRECT)
    refuses(*CORRECT, "--save-mask", "out", saying="--overwrite")


def test_a_saved_mask_that_has_become_an_input_is_not_removed():
    write_folder(1)
    succeeds(*CORRECT, "--save-mask", "out")
    succeeds(*CORRECT, "--mask", "out/0_mask.nii", "-O", "bins=99")
    assert Path("out/0_mask.nii").exists()

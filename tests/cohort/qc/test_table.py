"""The table for quality control."""

import csv
import errno
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from builders.verdicts import corrected, failed
from helpers import QUICK, SMALL, cli, load, refuses, run, save, succeeds
from hypothesis import example, given
from hypothesis import strategies as st

from mbfc.cohort.qc.grouping import Grouping
from mbfc.cohort.qc.table import is_table, write_table
from mbfc.cohort.qc.verdicts import judge

CORRECT = ("correct", "in", "-o", "out", *QUICK)
FIRST_HEADING = (
    "input,output,status,method,field_strength,robust_z,outlier,shape,voxel_mm,notes,format_version"
)


def rows_of(path):
    separator = "\t" if str(path).endswith("tsv") else ","
    with Path(path).open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream, delimiter=separator))


def table_of(outcomes, name="qc.tsv"):
    write_table(judge(outcomes, Grouping()), Path(name))
    return rows_of(name)


def test_a_row_holds_the_verdict_and_the_measures():
    others = [corrected(f"sub-{n}_T1w.nii") for n in range(1, 6)]
    odd = corrected("sub-0_T1w.nii", 0.5, voxel_mm=(1, 1, 1.2), noise=0.3, clipping=0.1)
    row = table_of([*others, odd])[0]
    assert "stronger" in row.pop("notes")
    assert row == {
        "input": "in/sub-0_T1w.nii",
        "output": "out/sub-0_T1w.nii",
        "status": "outlier",
        "method": "pairfit",
        "field_strength": "0.500000",
        "robust_z": "30.00",
        "outlier": "true",
        "shape": "24x20x16",
        "voxel_mm": "1x1x1.2",
        "format_version": "2",
        "group": "T1w",
        "flags": "clipping noise",
        "shading_before": "0.2000",
        "shading_after": "0.0500",
        "roughness": "0.0300",
        "slice_step": "0.0100",
        "slice_step_after": "0.0100",
        "clipping": "0.1000",
        "noise": "0.3000",
        "dropout": "0.1000",
    }


def test_the_first_versions_columns_come_first():
    table_of([corrected("a.nii")], "qc.csv")
    assert Path("qc.csv").read_text().startswith(FIRST_HEADING + ",")


@pytest.mark.parametrize(("name", "empty"), [("qc.tsv", "n/a"), ("qc.csv", "")])
def test_a_failure_has_its_error_and_no_measures(name, empty):
    (row,) = table_of([failed("a.nii")], name)
    assert (row["status"], row["notes"]) == ("failed", "it is damaged.")
    assert {row["output"], row["field_strength"], row["outlier"], row["noise"]} == {empty}


def test_every_input_has_a_row_in_the_order_of_the_paths():
    save("in/b.nii", SMALL.image)
    save("in/b_mask.nii", SMALL.mask)
    Path("in/a.nii").write_text("damaged")
    assert cli(*CORRECT, "--table", "qc.tsv")[0] == 1
    assert [(row["input"], row["status"]) for row in rows_of("qc.tsv")] == [
        ("in/a.nii", "failed"),
        ("in/b.nii", "ok"),
        ("in/b_mask.nii", "skipped"),
    ]


def test_the_strength_is_that_of_the_saved_field_in_the_saved_mask():
    save("in/a.nii", SMALL.image)
    succeeds(*CORRECT, "--field", "fields", "--save-mask", "masks", "--table", "qc.tsv")
    strength = np.log(load("fields/a.nii"))[load("masks/a.nii") > 0].std()
    assert float(rows_of("qc.tsv")[0]["field_strength"]) == pytest.approx(strength, rel=0.02)


def test_the_table_is_written_although_the_report_cannot_be(monkeypatch):
    def fill_the_disk(verdicts, path, method):
        path.write_text("<html>")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("mbfc.cohort.qc.summaries.write_report", fill_the_disk)
    save("in/a.nii", SMALL.image)
    status, printed = cli(*CORRECT, "--table", "qc.tsv", "--report", "qc.html")
    assert (status, len(rows_of("qc.tsv"))) == (1, 1)
    assert "qc.html: writing failed (No space" in printed
    assert not Path("qc.html").exists()


def test_a_name_that_does_not_tell_the_format_is_refused():
    save("in/a.nii", SMALL.image)
    refuses(*CORRECT, "--table", "qc.xlsx", saying=["qc.xlsx", ".tsv or .csv"])


def test_the_table_and_the_report_cannot_share_a_path():
    save("in/a.nii", SMALL.image)
    refuses(*CORRECT, "--table", "qc.csv", "--report", "qc.csv", saying="share this path")


def test_a_table_of_the_first_version_is_replaced():
    save("in/a.nii", SMALL.image)
    Path("qc.csv").write_text(FIRST_HEADING + "\n")
    succeeds(*CORRECT, "--table", "qc.csv")
    assert rows_of("qc.csv")[0]["format_version"] == "2"


@pytest.mark.parametrize("is_first_version", [True, False])
def test_a_table_with_a_persons_column_is_replaced_only_on_request(is_first_version):
    save("in/a.nii", SMALL.image)
    table_of([corrected("a.nii")], "qc.csv")
    heading = FIRST_HEADING if is_first_version else Path("qc.csv").read_text().splitlines()[0]
    Path("qc.csv").write_text(heading + ",rating\n")
    refuses(*CORRECT, "--table", "qc.csv", saying=["qc.csv", "--overwrite"])
    succeeds(*CORRECT, "--table", "qc.csv", "--overwrite")
    assert "rating" not in rows_of("qc.csv")[0]


def test_the_table_and_the_report_load_no_heavy_library():
    save("in/a.nii", SMALL.image)
    command = (*CORRECT, "--table", "qc.tsv", "--report", "qc.html")
    imports = run(sys.executable, "-X", "importtime", "-m", "mbfc", *command).stderr
    assert len(rows_of("qc.tsv")) == 1
    for library in ("torch", "monai", "scipy", "SimpleITK", "matplotlib"):
        assert f" {library}." not in imports


@given(st.lists(st.text("=+-@\t\r\n\"', a\udcffé", min_size=1), min_size=1), st.sampled_from("ct"))
@example([" =a", "-1", "a\n=b", "a\t=b", 'a",=b'], "t")
def test_any_name_is_one_cell_and_no_formula(names, letter):
    path = Path(f"qc.{letter}sv")
    rows = table_of([replace(failed(name, error=name), source=name) for name in names], path)
    assert is_table(path)
    assert len(rows) == len(names) == path.read_bytes().count(b"\n") - 1
    for row in rows:
        assert not [cell for cell in row.values() if cell.lstrip().startswith(tuple("=+-@"))]

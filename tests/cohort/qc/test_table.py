"""The table for quality control."""

import csv
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import QUICK, SMALL, cli, load, refuses, run, save, succeeds
from hypothesis import example, given
from hypothesis import strategies as st

from mbfc.cohort.jobs import Outcome
from mbfc.cohort.qc.quality import judge
from mbfc.cohort.qc.table import is_table, write_table

CORRECT = ("correct", "in", "-o", "out", "--method", "n4", "-O", "iterations=20")


def rows_of(path):
    with Path(path).open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream, delimiter="\t" if str(path).endswith("tsv") else ","))


def study():
    for index, name in enumerate(["a", "b", "c", "d", "e", "strong"]):
        save(f"in/{name}.nii", SMALL.clean * SMALL.field ** (2 if index == 5 else index / 50))
    save("in/a_mask.nii", SMALL.mask)
    Path("in/z.nii").write_text("damaged")


@pytest.mark.parametrize(("table", "nothing"), [("qc.tsv", "n/a"), ("qc.csv", "")])
def test_every_scan_has_a_row_and_the_outlier_is_flagged(table, nothing):
    study()
    words = ("--field", "fields", "--save-mask", "masks", "--table", table, "--report", "qc.html")
    assert cli(*CORRECT, *words)[0] == 1
    rows = {row["input"]: row for row in rows_of(table)}
    assert [row["status"] for row in rows.values()] == [
        *("ok", "skipped", "ok", "ok", "ok", "ok", "outlier", "failed")
    ]
    assert [name for name, row in rows.items() if row["outlier"] == "true"] == ["in/strong.nii"]
    strong, failed = rows["in/strong.nii"], rows["in/z.nii"]
    assert (strong["output"], strong["method"]) == ("out/strong.nii", "n4")
    assert (strong["shape"], strong["voxel_mm"]) == ("24x20x16", "4x4x4")
    assert float(strong["robust_z"]) > 3.5
    strength = np.log(load("fields/strong.nii"))[load("masks/strong.nii") > 0].std()
    assert float(strong["field_strength"]) == pytest.approx(strength, rel=0.02)
    assert f"{float(strong['field_strength']):.1%}" in Path("qc.html").read_text()
    assert (failed["output"], failed["field_strength"]) == (nothing, nothing)
    assert failed["notes"].startswith("in/z.nii: ")


def test_a_resumed_run_gives_the_table_of_a_whole_one():
    study()
    cli(*CORRECT, "--table", "qc.tsv")
    whole = Path("qc.tsv").read_text()
    Path("out/b.nii").unlink()
    Path("qc.tsv").write_text(whole.splitlines()[0] + "\n")
    assert "1 corrected, 5 already" in cli(*CORRECT, "--table", "qc.tsv")[1]
    assert Path("qc.tsv").read_text() == whole


def test_one_scan_is_too_few_for_outliers_and_its_name_stays_text():
    save("=1+1.nii", SMALL.image)
    succeeds("correct", "=1+1.nii", "-o", "@b.nii", *QUICK, "--table", "qc.csv")
    (row,) = rows_of("qc.csv")
    assert (row["input"], row["output"], row["outlier"]) == ("'=1+1.nii", "'@b.nii", "")


def test_a_table_with_a_persons_ratings_is_not_replaced():
    save("in/a.nii", SMALL.image)
    refuses(*CORRECT, "--table", "qc.xlsx", saying=["qc.xlsx", ".tsv or .csv"])
    refuses(*CORRECT, "--table", "qc.csv", "--report", "qc.csv", saying="share this path")
    succeeds(*CORRECT, "--table", "qc.csv")
    Path("qc.csv").write_text(Path("qc.csv").read_text().replace("\n", ",rating\n"))
    refuses(*CORRECT, "--table", "qc.csv", saying=["qc.csv", "--overwrite"])
    succeeds(*CORRECT, "--table", "qc.csv", "--overwrite")
    assert "rating" not in rows_of("qc.csv")[0]


def test_the_table_loads_no_heavy_library():
    save("in/a.nii", SMALL.image)
    words = (sys.executable, "-X", "importtime", "-m", "mbfc", *CORRECT, "--table", "qc.tsv")
    printed = run(*words).stderr
    assert len(rows_of("qc.tsv")) == 1
    assert not [
        n for n in ("torch", "monai", "scipy", "SimpleITK", "matplotlib") if f" {n}." in printed
    ]


@given(st.lists(st.text("=+-@\t\r\n\"', a\udcffé", min_size=1), min_size=1), st.sampled_from("ct"))
@example([" =a", "-1", "a\n=b", "a\t=b", 'a",=b'], "t")
def test_any_name_is_one_cell_and_no_formula(names, letter):
    path = Path(f"qc.{letter}sv")
    write_table([Outcome(n, "failed", error=n, source=n) for n in names], path)
    rows = rows_of(path)
    assert is_table(path)
    assert len(rows) == len(names) == path.read_bytes().count(b"\n") - 1
    for row in rows:
        assert row["format_version"] == "1"
        assert not [cell for cell in row.values() if cell.lstrip().startswith(tuple("=+-@"))]


@given(st.lists(st.floats(0, 1), min_size=5, max_size=30), st.randoms())
def test_outliers_are_a_minority_in_any_order(strengths, random):
    def outliers(outcomes):
        return {v.outcome.name for v in judge(outcomes) if v.state == "outlier"}

    outcomes = [Outcome(str(n), "done", strength) for n, strength in enumerate(strengths)]
    mixed = random.sample([*outcomes, Outcome("x", "failed", error="x")], len(outcomes) + 1)
    assert outliers(mixed) == outliers(outcomes)
    assert len(outliers(outcomes)) <= len(outcomes) / 2

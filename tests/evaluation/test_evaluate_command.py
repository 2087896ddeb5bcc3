"""``mbfc evaluate`` on a small study whose truth is known."""

import csv
from pathlib import Path

import pytest
from helpers import SMALL, phantom, refuses, save, succeeds
from PIL import Image

FORMULA = "=1+1"  # A name that a spreadsheet would run.


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """The output folder, after scoring the default methods on two simulated scans."""
    folder = tmp_path_factory.mktemp("evaluate")
    even = save(folder / "even.nii", phantom().clean)
    for seed, name in enumerate([FORMULA, "plain"]):
        stem = folder / "study" / name
        save(f"{stem}_tissue.nii", phantom().labels)
        truth = ["--field", f"{stem}_field.nii", "--clean", f"{stem}_clean.nii"]
        succeeds(
            "simulate", even, "--kind", "brainweb", "--seed", seed, "-o", f"{stem}_T1w.nii", *truth
        )
    succeeds("evaluate", folder / "study", "-o", folder / "results")
    return folder / "results"


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_each_scan_has_a_row_for_no_correction_and_for_each_method(results):
    methods = [row["method"] for row in rows_of(results / "scores.csv")]
    assert methods == ["none", "n4", "pairfit"] * 2


def test_correction_lowers_the_error_of_the_field(results):
    raw, _, corrected = rows_of(results / "scores.csv")[:3]
    assert float(corrected["field_error"]) < float(raw["field_error"]) / 3


def test_a_name_that_looks_like_a_formula_stays_text(results):
    assert rows_of(results / "scores.csv")[0]["scan"] == f"'{FORMULA}_T1w.nii"


def test_every_metric_is_tested_against_the_first_method(results):
    tested = [row for row in rows_of(results / "statistics.csv") if row["method"] == "pairfit"]
    assert {row["metric"] for row in tested} >= {"cv_wm", "cjv", "cnr", "psnr", "ssim", "dice_gm"}
    assert all(row["against"] == "n4" and 0 < float(row["wilcoxon_p"]) <= 1 for row in tested)


def test_the_figure_is_drawn(results):
    assert Image.open(results / "scores.png").width > 500


def test_a_scan_with_no_truth_beside_it_is_refused():
    save("study/alone.nii", SMALL.image)
    refuses("evaluate", "study", "-o", "results", saying="no _tissue, _clean or _field file")

"""Metrics, statistics, and the commands that simulate and evaluate."""

import csv
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same, load, phantom, refuses, save, succeeds
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage.metrics import structural_similarity

from mbfc import evaluation as e

P = phantom()


def test_the_metrics_on_numbers_that_can_be_checked_by_hand():
    image, grey = np.array([1.0, 2, 3, 6, 8, 10]), np.arange(6) < 3
    assert e.cv(image, grey) == pytest.approx(1 / 2)
    assert e.cjv(image, grey, ~grey) == pytest.approx(3 / 6)
    assert e.cnr(image, grey, ~grey) == pytest.approx(6 / np.sqrt(2.5))
    assert e.psnr(np.array([1.0, 9]), np.array([0.0, 10])) == pytest.approx(20)
    assert e.dice(grey, np.arange(6) < 2) == pytest.approx(0.8)
    assert e.field_error(np.exp([0.1, 0.2, 0.3]), np.ones(3)) == pytest.approx(0.1)


def test_ssim_is_scikit_images():
    image = P.image * P.clean.mean() / P.image.mean(dtype=float)
    _, expected = structural_similarity(
        image,
        P.clean,
        data_range=P.clean.max(),
        gaussian_weights=True,
        use_sample_covariance=False,
        full=True,
    )
    assert e.ssim(P.image, P.clean) == pytest.approx(expected.mean(), abs=1e-6)


@given(st.floats(1e-3, 1e3))
def test_no_metric_sees_a_global_factor(factor):
    grey, white = P.labels == 1, P.labels == 2
    for metric, others in [
        (e.cv, [grey]),
        (e.cjv, [grey, white]),
        (e.cnr, [grey, white]),
        (e.psnr, [P.clean, P.mask]),
    ]:
        assert metric(factor * P.image, *others) == pytest.approx(
            metric(P.image, *others), rel=1e-4
        )


def test_the_statistics_on_known_cases():
    base = np.arange(8.0)
    scores = {"a": base, "b": base + 1 + base / 100, "c": base + 2 + base / 50}
    assert e.wilcoxon_bonferroni(scores, "a") == pytest.approx({"b": 4 / 256, "c": 4 / 256})
    ranking = e.friedman_nemenyi(scores)
    assert ranking.mean_ranks == {"a": 1, "b": 2, "c": 3}
    assert ranking.p_value == pytest.approx(np.exp(-8))
    assert ranking.critical_difference == pytest.approx(2.343 * 0.5, rel=1e-3)
    assert e.cohens_d([2, 4, 6], [1, 3, 5]) == pytest.approx(0.5)
    assert e.wilcoxon_bonferroni({"a": base, "b": base}, "a") == {"b": 1}


def test_simulation_is_seeded_and_returns_its_parts():
    save("labels.nii", P.labels)
    for name in ("a", "b"):
        succeeds(
            "simulate",
            "labels.nii",
            "--contrast",
            "t2w",
            "--noise",
            0,
            "--seed",
            3,
            "-o",
            f"{name}.nii",
            "--field",
            f"{name}_field.nii",
            "--clean",
            f"{name}_clean.nii",
        )
    np.testing.assert_array_equal(load("a.nii"), load("b.nii"))
    assert_same(load("a.nii"), load("a_clean.nii") * load("a_field.nii"))
    refuses("simulate", "a.nii", "--contrast", "t1w", "-o", "c.nii", saying="looks like a scan")


def test_evaluate_compares_methods_and_keeps_names_as_text():
    for seed, name in enumerate(["=1+1", "b"]):
        save(f"study/{name}_tissue.nii", P.labels)
        outputs = [
            "-o",
            f"study/{name}_T1w.nii",
            "--field",
            f"study/{name}_field.nii",
            "--clean",
            f"study/{name}_clean.nii",
        ]
        succeeds(
            "simulate", save("even.nii", P.clean), "--kind", "brainweb", "--seed", seed, *outputs
        )
    succeeds("evaluate", "study", "-o", "results")
    scores, statistics = (
        list(csv.DictReader(Path(f"results/{name}.csv").read_text().splitlines()))
        for name in ("scores", "statistics")
    )
    assert [row["method"] for row in scores] == ["none", "n4", "pairfit"] * 2
    assert scores[0]["scan"] == "'=1+1_T1w.nii"
    assert float(scores[2]["field_error"]) < float(scores[0]["field_error"]) / 3
    assert {row["metric"] for row in statistics} >= {
        "cv_wm",
        "cjv",
        "cnr",
        "psnr",
        "ssim",
        "dice_gm",
    }
    assert 0 < float(statistics[0]["wilcoxon_p"]) <= 1
    assert Image.open("results/scores.png").width > 500

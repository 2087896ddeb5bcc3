"""Metrics and paired tests, on numbers that can be checked by hand."""

import numpy as np
import pytest
from helpers import SMALL
from hypothesis import given
from hypothesis import strategies as st
from skimage.metrics import structural_similarity

from mbfc import MbfcError, evaluation

IMAGE = np.array([1.0, 2, 3, 6, 8, 10])
GREY, WHITE = IMAGE < 5, IMAGE > 5  # Means of 2 and 8, and standard deviations of 1 and 2.

BASE = np.arange(8.0)
ORDERED_SCORES = {"a": BASE, "b": 1 + 1.01 * BASE, "c": 2 + 1.02 * BASE}  # a < b < c in each.


@pytest.mark.parametrize(
    ("metric", "arguments", "expected"),
    [
        ("cv", (IMAGE, GREY), 1 / 2),
        ("cjv", (IMAGE, GREY, WHITE), 3 / 6),
        ("cnr", (IMAGE, GREY, WHITE), 6 / np.sqrt(2.5)),
        ("psnr", (np.array([1.0, 9]), np.array([0.0, 10])), 20),
        ("dice", (GREY, IMAGE < 3), 0.8),
        ("dice", (IMAGE < 0, IMAGE < 0), 1),
        ("field_error", (np.exp([0.1, 0.2, 0.3]), np.ones(3)), 0.1),
    ],
)
def test_a_metric_has_its_known_value(metric, arguments, expected):
    assert getattr(evaluation, metric)(*arguments) == pytest.approx(expected)


def test_ssim_equals_scikit_images():
    scaled = SMALL.image * SMALL.clean.mean() / SMALL.image.mean(dtype=float)
    _, expected = structural_similarity(
        scaled,
        SMALL.clean,
        data_range=SMALL.clean.max(),
        gaussian_weights=True,
        use_sample_covariance=False,
        full=True,
    )
    assert evaluation.ssim(SMALL.image, SMALL.clean) == pytest.approx(expected.mean(), abs=1e-6)


@given(st.floats(1e-3, 1e3))
def test_no_metric_sees_a_constant_factor(factor):
    grey, white = SMALL.labels == 1, SMALL.labels == 2
    for metric, arguments in [
        (evaluation.cv, [grey]),
        (evaluation.cjv, [grey, white]),
        (evaluation.cnr, [grey, white]),
        (evaluation.psnr, [SMALL.clean, SMALL.mask]),
    ]:
        expected = metric(SMALL.image, *arguments)
        assert metric(factor * SMALL.image, *arguments) == pytest.approx(expected, rel=1e-4)


def test_an_empty_mask_is_refused():
    with pytest.raises(MbfcError, match="fewer than two voxels"):
        evaluation.cv(IMAGE, IMAGE < 0)


def test_wilcoxons_p_is_multiplied_by_the_number_of_comparisons():
    all_on_one_side = 2 / 2**8
    expected = {"b": 2 * all_on_one_side, "c": 2 * all_on_one_side}
    assert evaluation.wilcoxon_bonferroni(ORDERED_SCORES, "a") == pytest.approx(expected)


def test_equal_scores_have_a_p_of_1():
    assert evaluation.wilcoxon_bonferroni({"a": BASE, "b": BASE}, "a") == {"b": 1}


def test_friedmans_ranking_of_methods_that_are_always_in_order():
    ranking = evaluation.friedman_nemenyi(ORDERED_SCORES)
    assert ranking.mean_ranks == {"a": 1, "b": 2, "c": 3}
    assert ranking.p_value == pytest.approx(np.exp(-8))
    assert ranking.critical_difference == pytest.approx(2.343 * 0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [([2, 4, 6], [1, 3, 5], 0.5), ([1, 1], [2, 2], -np.inf), ([1, 1], [1, 1], 0)],
)
def test_cohens_d_is_the_gap_in_standard_deviations(first, second, expected):
    assert evaluation.cohens_d(first, second) == pytest.approx(expected)

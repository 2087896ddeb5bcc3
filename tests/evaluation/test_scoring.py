"""Scoring one scan, and pairing the scores of several."""

import pytest
import torch

from mbfc.evaluation.one_scan import threshold_dice
from mbfc.evaluation.tables import by_metric


def rows(*scores):
    return [{"scan": scan, "method": method, "cv": value} for scan, method, value in scores]


def test_scores_are_paired_by_scan_whatever_the_order_of_the_rows():
    shuffled = rows(("b", "n4", 2.0), ("a", "n4", 1.0), ("a", "ubc", 10.0), ("b", "ubc", 20.0))
    assert by_metric(shuffled) == {"cv": {"n4": [1, 2], "ubc": [10, 20]}}


def test_a_scan_that_one_method_lacks_is_left_out_for_all():
    uneven = rows(("a", "n4", 1.0), ("b", "n4", 2.0), ("b", "ubc", 20.0))
    assert by_metric(uneven) == {"cv": {"n4": [2], "ubc": [20]}}


@pytest.mark.parametrize("white_brightness", [0.5, 2.0], ids=["t2w", "t1w"])
def test_the_fixed_segmenter_finds_white_matter_in_either_contrast(white_brightness):
    white = torch.arange(20) < 8
    image = torch.where(white, white_brightness, 1.0)
    assert threshold_dice(image, grey=~white, white=white) == {"dice_gm": 1, "dice_wm": 1}

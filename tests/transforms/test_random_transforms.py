"""The transforms that simulate fields and scans."""

import numpy as np
import pytest
import torch
from helpers import assert_same, phantom

from mbfc import MbfcError
from mbfc.training import RandEvenOutd
from mbfc.transforms import (
    RandAddBiasField,
    RandAddBiasFieldd,
    RandScanFromLabels,
    RandScanFromLabelsd,
)

LABELS = phantom().labels
CSF, GREY, WHITE = 1, 2, 3
FREESURFER_LABELS = np.array([0, 24, 42, 41])[LABELS]  # The same three tissues.


def test_all_keys_and_channels_get_the_field_that_is_stored():
    data = {"t1": torch.ones(1, 12, 10), "echoes": 2 * torch.ones(2, 12, 10)}
    out = RandAddBiasFieldd(["t1", "echoes"])(data)
    assert_same(out["t1"], out["field"])
    assert_same(out["echoes"], 2 * out["field"].expand(2, 12, 10))


def test_a_second_field_is_multiplied_into_the_stored_one():
    once = RandAddBiasFieldd("image")({"image": torch.ones(1, 12, 10)})
    twice = RandAddBiasFieldd("image", kind="7t")(once)
    assert not torch.equal(twice["image"], once["image"])
    assert_same(twice["field"], twice["image"])


def test_the_field_is_1_when_none_is_drawn():
    out = RandAddBiasFieldd("image", prob=0)({"image": torch.ones(1, 12, 10)})
    assert (out["field"] == 1).all()


def test_a_strength_that_would_make_the_field_negative_is_refused():
    with pytest.raises(MbfcError, match="strength"):
        RandAddBiasField("legendre", strength=1.5)


@pytest.mark.parametrize(
    ("contrast", "dark_to_bright"),
    [
        ("t1w", [CSF, GREY, WHITE]),
        ("t2w", [WHITE, GREY, CSF]),
        ("pd", [WHITE, GREY, CSF]),
        ("flair", [CSF, WHITE, GREY]),
    ],
)
@pytest.mark.parametrize("labels", [LABELS, FREESURFER_LABELS], ids=["brainweb", "freesurfer"])
def test_a_scan_from_labels_orders_the_tissues_as_its_contrast_does(
    contrast, dark_to_bright, labels
):
    scan = RandScanFromLabelsd("label", contrast, jitter=0)({"label": labels[None]})["image"][0]
    brightness = [np.median(scan[tissue == LABELS]) for tissue in dark_to_bright]
    assert brightness == sorted(brightness)


@pytest.mark.parametrize(("contrast", "brightest"), [("t1w", WHITE), ("t2w", CSF), ("flair", GREY)])
def test_noise_is_a_share_of_the_brightest_tissue_of_the_brain(contrast, brightest):
    labels = np.full((1, 100, 100), brightest)
    scan = RandScanFromLabels(contrast, noise=0.02).set_random_state(0)(labels)
    assert scan.std() / scan.mean() == pytest.approx(0.02, rel=0.03)


def test_a_scan_from_labels_has_noise_in_the_air():
    assert RandScanFromLabels()(LABELS[None])[0, 0].min() > 0


def test_a_scan_from_labels_has_partial_volume():
    assert len(np.unique(RandScanFromLabels(noise=0)(LABELS[None]))) > 50


@pytest.mark.parametrize(("prob", "image", "field"), [(1, 3, 1), (0, 6, 2)])
def test_evening_out_divides_the_image_by_its_field(prob, image, field):
    data = {"image": torch.full((1, 2, 2), 6.0), "field": torch.full((1, 2, 2), 2.0), "note": 1}
    out = RandEvenOutd("image", prob)(data)
    assert (out["image"].mean(), out["field"].mean(), out["note"]) == (image, field, 1)

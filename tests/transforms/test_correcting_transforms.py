"""The transforms that estimate, restore and remove a field."""

import numpy as np
import pytest
import torch
from builders.samples import monai_sample
from helpers import AFFINE, assert_same, error, phantom, turned
from monai.data import MetaTensor
from monai.transforms import Compose, Orientation, Spacing

from mbfc import MbfcError, correct
from mbfc.transforms import (
    CorrectBiasField,
    CorrectBiasFieldd,
    OtsuMaskd,
    RemoveField,
    RemoveFieldd,
    RestoreFieldd,
)

PHANTOM = phantom()
OPPOSITE_FIELDS = torch.tensor(np.stack([PHANTOM.image, PHANTOM.clean / PHANTOM.field])).float()


def test_channels_share_one_field_by_default():
    _, field = CorrectBiasField("n4", iterations=[3], return_field=True)(OPPOSITE_FIELDS)
    assert len(field) == 1


def test_channel_wise_correction_finds_each_channels_own_field():
    _, fields = CorrectBiasField("n4", channel_wise=True, return_field=True)(OPPOSITE_FIELDS)
    assert error(fields[0], PHANTOM.field, PHANTOM.mask) < 0.01
    assert error(fields[1], 1 / PHANTOM.field, PHANTOM.mask) < 0.01


@pytest.mark.parametrize("argument", ["mask", "weights"])
def test_a_key_for_a_mask_or_weights_acts_as_that_argument_of_correct(argument):
    data = monai_sample()
    data["label"][:, :24] = 0
    transform = CorrectBiasFieldd("image", "n4", iterations=[5], **{f"{argument}_key": "label"})
    expected = correct(data["image"], "n4", iterations=[5], **{argument: data["label"]})
    assert_same(transform(data)["image"], expected.corrected)


def test_a_missing_mask_is_named_with_its_option():
    with pytest.raises(MbfcError, match=r"'brain'.*mask_key"):
        CorrectBiasFieldd("image", mask_key="brain")(monai_sample())


@pytest.fixture
def restored():
    """An oblique scan's log field, resampled by MONAI, then restored and removed."""
    permuted_and_flipped = AFFINE[:, [2, 0, 1, 3]] * [-1, 1, 1, 1]
    affine = torch.tensor(turned(permuted_and_flipped))
    scan = MetaTensor(torch.tensor(PHANTOM.image)[None], affine=affine)
    log_field = MetaTensor(torch.tensor(PHANTOM.field).float().log()[None], affine=affine)
    coarse = Compose([Orientation("RAS"), Spacing(7.0)])(log_field)
    return Compose([RestoreFieldd("field"), RemoveFieldd("scan")])({"scan": scan, "field": coarse})


def test_a_field_returns_from_monais_own_resampling(restored):
    assert error(restored["field"][0], PHANTOM.field, PHANTOM.mask) < 1e-3


def test_a_restored_field_keeps_the_mean_of_the_object(restored):
    expected = PHANTOM.image[PHANTOM.mask].mean()
    assert restored["scan"][0][PHANTOM.mask].mean() == pytest.approx(expected, rel=1e-4)


def test_a_log_field_is_not_taken_for_a_field():
    with pytest.raises(MbfcError, match="log field"):
        RemoveField()(torch.ones(1, 4, 4), torch.zeros(1, 4, 4))


def test_otsus_mask_with_enough_classes_is_the_whole_object():
    mask = OtsuMaskd("image", classes=4)(monai_sample())["mask"]
    np.testing.assert_array_equal(mask[0], PHANTOM.mask)

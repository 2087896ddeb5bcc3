"""What data loaders meet: stacked contrasts, blank images, and crops between two fields."""

import pytest
import torch
from helpers import SMALL, assert_same
from monai.data import DataLoader, Dataset, MetaTensor
from monai.transforms import Compose, Flipd, RandSpatialCropd, SpatialCropd

from mbfc import MbfcError
from mbfc.transforms import CorrectBiasField, CorrectBiasFieldd, RandAddBiasField, RandAddBiasFieldd

IMAGE = torch.from_numpy(SMALL.image.copy()).float()[None]


@pytest.mark.parametrize("prob", [0, 1])
def test_each_channel_can_get_a_field_of_its_own(prob):
    stacked = IMAGE.expand(3, -1, -1, -1)
    shade = RandAddBiasField(prob=prob, channel_wise=True, return_field=True).set_random_state(0)
    shaded, field = shade(stacked)
    assert field.shape == stacked.shape
    assert_same(shaded, stacked * field)
    assert torch.equal(field[0], field[1]) == (prob == 0)


def test_keys_that_cannot_share_their_channels_fields_are_refused():
    data = {"stack": IMAGE.expand(3, -1, -1, -1), "one": IMAGE}
    with pytest.raises(MbfcError, match="differ in shape"):
        RandAddBiasFieldd(["stack", "one"], channel_wise=True)(data)


def test_a_missing_modality_is_kept_while_the_others_are_corrected():
    stacked = torch.cat([IMAGE, torch.zeros_like(IMAGE)])
    with pytest.raises(MbfcError, match="blank"):
        CorrectBiasField("n4", channel_wise=True)(stacked)
    correct = CorrectBiasField("n4", channel_wise=True, on_blank="keep", return_field=True)
    corrected, field = correct(stacked)
    assert_same(corrected[:1], CorrectBiasField("n4")(IMAGE))
    assert (corrected[1] == 0).all()
    assert (field[1] == 1).all()


@pytest.mark.parametrize("share_field", [False, True])
@pytest.mark.parametrize("blank", ["images", "mask"])
def test_an_empty_slice_or_mask_is_kept(blank, share_field):
    image = IMAGE[..., IMAGE.shape[-1] // 2] * (blank != "images")
    data = {"a": image, "b": 2 * image, "mask": torch.full_like(image, float(blank != "mask"))}
    options = {"mask_key": "mask", "field_key": ["f", "g"], "share_field": share_field}
    out = CorrectBiasFieldd(["a", "b"], on_blank="keep", **options)(data)
    assert torch.equal(out["b"], data["b"])
    assert torch.equal(out["g"], torch.ones_like(image))


def test_keeping_blank_images_hides_no_other_fault():
    with pytest.raises(MbfcError, match="negative"):
        CorrectBiasField("n4", on_blank="keep")(IMAGE - IMAGE.mean())
    with pytest.raises(MbfcError, match="on_blank must be"):
        CorrectBiasField("n4", on_blank="skip")


@pytest.mark.parametrize("kind", [torch.as_tensor, MetaTensor])
@pytest.mark.parametrize("image", [IMAGE, IMAGE[..., 5]], ids=["volume", "slice"])
@pytest.mark.parametrize("order", [1, -1])
def test_an_earlier_field_follows_a_crop_and_a_flip_of_the_image(image, kind, order):
    keys = ["image", "clean"]
    box = [slice(2, 10)] * (image.ndim - 1)
    moves = [SpatialCropd(keys, roi_slices=box), Flipd(keys, 1)][::order]
    steps = [RandAddBiasFieldd("image"), moves[0], RandAddBiasFieldd("image"), moves[1]]
    steps.append(RandAddBiasFieldd("image"))
    out = Compose(steps).set_random_state(0)({"image": kind(image), "clean": kind(image)})
    assert_same(out["image"], out["clean"] * out["field"], 1e-4)


def test_scans_of_several_sizes_batch_after_a_crop_if_no_field_is_kept():
    steps = Compose([RandAddBiasFieldd("image", field_key=None), RandSpatialCropd("image", 8)])
    scans = Dataset([{"image": IMAGE}, {"image": IMAGE[:, 1:]}], steps)
    assert next(iter(DataLoader(scans, batch_size=2)))["image"].shape == (2, 1, 8, 8, 8)

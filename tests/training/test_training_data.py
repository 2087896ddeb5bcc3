"""Where training examples and their targets come from."""

import numpy as np
import pytest
import torch
from helpers import (
    assert_same,
    phantom,
    save,
    small_head,
)

import mbfc


@pytest.mark.parametrize("method", ["pairfit", "n4"])
def test_a_teacher_gives_the_field_of_its_method(method):
    scan = save("a.nii", *small_head())
    data = mbfc.transforms.LoadScand("scan")({"scan": scan})
    data = mbfc.transforms.ReferenceVolumed("scan", image_key="image", mask_key="mask")(data)
    field = mbfc.training.Teacherd("image", method)(data)["field"][0]
    assert_same(field.numpy(), mbfc.correct(scan, method).field.get_fdata(), 1e-3)


def test_a_scalps_factor_falls_on_fat_and_not_on_the_brain():
    labels = np.repeat([3, 4], 16 * 8 * 8).reshape(32, 8, 8).astype("u1")  # White matter, and fat.
    data = mbfc.transforms.LoadScand("labels")({"labels": save("a_labels.nii", labels)})
    plain, bright = (
        mbfc.training.SimulatedHeadd("labels", noise=0, scalp=scalp)(data)["image"][0, :, 4, 4]
        for scalp in (None, (3, 3))
    )
    assert (bright / plain)[[4, -4]].tolist() == pytest.approx([1, 3])


@pytest.mark.parametrize(("count", "held"), [(1, 0), (2, 1), (12, 2)])
def test_no_copy_of_a_validation_head_is_trained_on(count, held):
    for index in range(count):
        save(f"heads/{index}_labels.nii", phantom((4, 4, 4)).labels)
    heads = mbfc.training.split_heads("heads", 3)
    training, validation = ({head["labels"] for head in heads[part]} for part in ("train", "val"))
    assert (len(training), len(validation)) == (count - held, held)
    assert not training & validation
    assert len({head["index"] for part in heads.values() for head in part}) == 3 * count


def test_the_mask_of_a_simulated_head_weighs_brain_scalp_and_air():
    labels = np.repeat([3, 4, 0], 4 * 4 * 4).reshape(12, 4, 4).astype("u1")  # White, fat and air.
    data = mbfc.transforms.LoadScand("labels")({"labels": save("a_labels.nii", labels)})
    mask = mbfc.training.SimulatedHeadd("labels", outside_brain=0.25)(data)["mask"]
    assert mask[0, ::4, 0, 0].tolist() == [1, 0.25, 0]


def test_every_tenth_scan_is_held_out_and_not_trained_on():
    for index in range(12):
        save(f"scans/{index:02}.nii", phantom((4, 4, 4)).image)
    scans = mbfc.training.split("scans")
    assert [scan["index"] for scan in scans["val"]] == [0, 10]
    assert [scan["index"] for scan in scans["train"]] == [*range(1, 10), 11]


def test_a_random_slice_is_never_one_outside_the_mask():
    mask = torch.zeros(1, 6, 7, 8)
    mask[0, 1, 3, 5] = 1
    cut = mbfc.training.RandSliced("mask").set_random_state(0)
    slices = [cut({"mask": mask})["mask"] for _ in range(20)]
    assert all(picture.sum() == 1 for picture in slices)
    assert {picture.shape[1:] for picture in slices} == {(7, 8), (6, 8), (6, 7)}


def test_evening_out_divides_the_image_and_sets_its_field_to_one():
    data = {"image": torch.tensor([[[6.0, 8.0]]]), "field": torch.tensor([[[3.0, 4.0]]])}
    even = mbfc.training.RandEvenOutd("image", prob=1)(data)
    assert (even["image"].tolist(), even["field"].tolist()) == ([[[2, 2]]], [[[1, 1]]])

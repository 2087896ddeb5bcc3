"""The examples on which PairFit trains, and the files that they are made from."""

import json

import numpy as np
import pytest
import torch
from helpers import ROOT, assert_same, phantom, save
from numpy.random import RandomState

import mbfc
from mbfc.training import LoadAnatomyd, RandShadedExampled, real_files
from mbfc.training.default_method.anatomy import GREY, WHITE
from mbfc.training.default_method.contrasts import recast


@pytest.fixture
def real():
    truth = phantom()
    save("real/even/a_ct.nii", np.array([-1000.0, -100, 50, 300])[truth.labels])
    save("real/even/a_labels.nii", truth.labels)
    save("real/even/b_t2.nii", truth.clean)
    save("real/twins/b_echoes.nii", np.stack([truth.image, truth.image / (1 + truth.labels)], -1))
    save("real/fields/c_bottle.nii", truth.field * truth.mask)
    return "real"


def example(entry, seed, **settings):
    made = RandShadedExampled(voxels=20_000, **settings).set_random_state(seed)(
        LoadAnatomyd()(entry)
    )
    return {key: values.float() for key, values in made.items()}


def test_real_files_are_chosen_by_kind_and_person(real):
    assert real_files(real, ["b"], "ct", "map", "ratio") == [
        {"map": "real/even/b_t2.nii"},
        {"ratio": "real/twins/b_echoes.nii"},
    ]
    assert real_files(real, None, "organs") == [{"organs": "real/even/a_labels.nii"}]
    with pytest.raises(mbfc.MbfcError, match="Check --real_dir"):
        real_files("elsewhere", None, "ct")


def test_nobody_is_in_both_training_and_validation():
    config = json.loads((ROOT / "bundles/pairfit/configs/train.json").read_text())
    assert not [
        (a, b)
        for a in config["train_people"]
        for b in config["val_people"]
        if a.startswith(b) or b.startswith(a)
    ]


@pytest.mark.parametrize("kind", ["ct", "organs", "map", "ratio", "twins", "long"])
def test_every_source_gives_repeatable_examples_whose_field_is_the_one_added(real, kind):
    (entry,) = [{"long": True}] if kind == "long" else real_files(real, None, kind)
    for seed in range(4):
        fields = real_files(real, None, "field")
        shaded, again, even = (example(entry, seed, fields=fields, unshaded=u) for u in (0, 0, 1))
        assert torch.equal(shaded["image"], again["image"])
        assert shaded["image"].isfinite().all()
        inside = shaded["mask"] > 0
        added = shaded["log_field"][inside]
        assert added.std() > 0.02
        if kind != "twins":
            assert not even["log_field"].any()
            ratio = (shaded["image"] / even["image"]).log()[inside]
            assert (ratio - added).median().abs() < 0.03
            assert np.corrcoef(ratio, added)[0, 1] > 0.1


@pytest.fixture
def head():
    """A T1-weighted ball of white matter, cortex and scalp, with a strong field of its own."""
    truth = phantom((44, 44, 44))
    save("head_tissue.nii", truth.labels * (truth.labels > 1))
    return LoadAnatomyd()({"scan": save("head_T1w.nii", truth.clean * truth.field**3)})


def recast_examples(head, count):
    make = RandShadedExampled(voxels=40_000, unshaded=1, slabs=0)
    made = (make.set_random_state(seed)(head) for seed in range(count))
    return [made_example for made_example in made if not made_example.keys() & {"twin", "uneven"}]


def test_a_recast_head_has_lost_its_own_field(head):
    def tilt(image, where):
        places = where.nonzero().double()
        places = (places - places.mean(0)) / places.std(0)
        return float((places.T @ image[where].log().double() / len(places)).norm())

    tilts = [
        tilt(made_example["image"] / made_example["log_field"].exp(), made_example["tissue"] > 0)
        for made_example in recast_examples(head, 24)
    ]
    assert np.median(tilts) < 0.2 * tilt(head["image"], head["tissue"] > 0)


def test_a_recast_head_is_even_only_when_it_is_cut_out_like_a_map(head):
    strengths = {True: [], False: []}
    for made_example in recast_examples(head, 40):
        cut_out = not made_example["image"][made_example["tissue"] == 0].any()
        strengths[cut_out].append(float(made_example["log_field"][made_example["mask"]].std()))
    assert max(strengths[True]) == 0
    assert 0.02 < min(strengths[False]) < 0.1 < max(strengths[False])


def test_recasting_gives_either_order_of_grey_and_white_matter(head):
    even, tissue = head["image"] / head["own"].exp(), head["tissue"]
    images = (recast(even, tissue, head["brain"].float(), RandomState(n)) for n in range(20))
    ratios = [image[tissue == GREY].median() / image[tissue == WHITE].median() for image in images]
    assert min(ratios) < 0.85
    assert max(ratios) > 1.15


def test_twins_keep_one_field_when_most_of_it_is_removed():
    truth = phantom()
    image = (truth.mask + 0.01) * truth.field**3
    pair = LoadAnatomyd()({"twins": save("pair.nii", np.stack([image, image], -1))})
    make, spreads = RandShadedExampled(slabs=0), []
    for seed in range(16):
        made_example = make.set_random_state(seed)(pair)
        assert_same(
            made_example["image"] / made_example["log_field"].exp(), made_example["twin"], 1e-4
        )
        low, high = (
            made_example["twin"][made_example["mask"]].log().quantile(torch.tensor([0.5, 0.95]))
        )
        spreads.append(float(high - low))
    assert min(spreads) < 0.4 * np.median(spreads)


def test_a_blank_training_scan_is_named():
    with pytest.raises(mbfc.MbfcError, match=r"blank\.nii: "):
        LoadAnatomyd()({"scan": save("blank.nii", np.zeros((9, 9, 9)))})

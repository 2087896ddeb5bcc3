"""Varying a training head: whatever changes, its field stays the right answer."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import coordinates, save
from hypothesis import given
from hypothesis import strategies as st
from monai.data import MetaTensor
from numpy.random import RandomState

from mbfc import MbfcError
from mbfc.losses import UBCLoss
from mbfc.networks import UBCNet
from mbfc.training import MarkBraind, RandVaryHeadd, named_scans
from mbfc.training.any_head import tissues, views
from mbfc.training.any_head.head import OUTSIDE_BRAIN, Head
from mbfc.transforms import LoadScand, ReferenceVolumed

seeds = st.integers(0, 2**16)
X, Y, Z = (torch.from_numpy(along).float() for along in coordinates((36, 40, 38)))
RADIUS = (X**2 + Y**2 + Z**2).sqrt()
BRAIN, WHOLE_HEAD = RADIUS < 0.65, RADIUS < 0.9
HEAD = Head(
    even=WHOLE_HEAD.float(),
    log_field=0.3 * X - 0.2 * Z,
    mask=torch.where(BRAIN, 1.0, OUTSIDE_BRAIN * WHOLE_HEAD),
    spacing=(5.0, 5.0, 5.0),
)


def varied(seed, **options):
    field, affine = HEAD.log_field.exp(), torch.diag(torch.tensor([*HEAD.spacing, 1]))
    maps = {"image": 70 * HEAD.even * field, "field": field, "mask": HEAD.mask}
    data = {key: MetaTensor(values[None], affine) for key, values in maps.items()}
    return RandVaryHeadd(unvaried_key="unvaried", **options).set_random_state(seed)(data)


@given(seeds)
def test_the_field_is_that_of_the_varied_head(seed):
    maps = {key: values.as_tensor() for key, values in varied(seed, other_weightings=0.3).items()}
    assert all(values.isfinite().all() for values in maps.values())
    in_brain = maps["mask"] > 0.99
    even = (maps["unvaried"] / maps["field"])[in_brain]
    assert in_brain.any()
    assert (even - 1).abs().max() < 0.03


@given(seeds)
def test_a_head_as_scanned_keeps_its_tissues_and_its_grid(seed):
    maps = varied(seed, as_scanned=1)
    torch.testing.assert_close((maps["image"] / maps["field"]).as_tensor()[0], HEAD.even)


def test_a_seed_gives_one_head_and_others_give_the_kinds_that_users_bring():
    assert torch.equal(varied(3)["image"], varied(3)["image"])
    heads = [varied(seed, noise=0) for seed in range(40)]
    scalp_ratios, sides_mm = [], []
    for maps in heads:
        even, mask = (maps["image"] / maps["field"]).as_tensor(), maps["mask"].as_tensor()
        scalp = (mask - OUTSIDE_BRAIN).abs() < 0.01
        scalp_ratios.append(float(even[scalp].sum() / even[mask > 0.99].sum()))
        sides_mm.append(np.multiply(mask.shape[1:], maps["image"].pixdim.tolist()))
    assert min(scalp_ratios) < 0.1  # Stripped.
    assert max(scalp_ratios) > 2.5  # A bright scalp.
    assert min(sides.min() / sides.max() for sides in sides_mm) < 0.4  # A slab.


@given(seeds)
def test_the_scalp_changes_and_defacing_cuts_without_touching_the_brain(seed):
    rng = RandomState(seed)
    even = tissues.other_scalp(HEAD.even, HEAD.brain, rng)
    assert even[BRAIN].eq(1).all()
    assert even[WHOLE_HEAD & ~BRAIN].ne(1).all()
    cut = WHOLE_HEAD & ~views.all_but_face(HEAD, rng)
    assert not cut[BRAIN].any()
    assert Y[cut].mean() > 0 > Z[cut].mean()  # In front, and below.


def test_ubc_is_judged_on_the_unvaried_head():
    network = UBCNet(channels=(4,), strides=(2,))  # Untrained, it gives any image a flat field.
    unvaried, image = torch.rand(2, 1, 1, 8, 8, 8, generator=torch.Generator().manual_seed(0))
    loss = UBCLoss()(network, {"image": image, "unvaried": unvaried})
    assert loss == UBCLoss()(network, {"image": unvaried}) != UBCLoss()(network, {"image": image})


def test_the_brain_is_marked_whatever_the_order_of_the_files_axes():
    affine = np.diag([-5.0, 5, 5, 1])
    save("a.nii", HEAD.even.numpy(), affine)
    save("a_tissue.nii", (BRAIN & (X > 0)).numpy(), affine)
    data = ReferenceVolumed("scan", mask_key="mask")(LoadScand("scan")({"scan": "a.nii"}))
    brain = MarkBraind("image")(data)["mask"].as_tensor()[0] == 1
    assert X[brain].mean() < -0.2


def test_a_named_scan_that_is_missing_is_an_error():
    Path("people").mkdir()
    with pytest.raises(MbfcError, match="people: it has no scan named nobody"):
        named_scans("people", ["nobody"])

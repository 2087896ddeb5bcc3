"""Changes that are no field are made as they are described, and the loss ignores or counts them."""

from functools import cache

import pytest
import torch
from builders.bodies import marbled_body

from mbfc.methods import create_method
from mbfc.networks import PairFitNetV2
from mbfc.training import RandAddNuisanced, ShadedExampleLoss

BODY = marbled_body((32, 30, 26))


def scan_twice():
    image = torch.from_numpy(BODY.image)
    return {
        "image": image,
        "twin": image,
        "log_field": torch.zeros_like(image),
        "mask": torch.from_numpy(BODY.inside),
        "spacing": torch.ones(3),
        "repeated": torch.ones(()),
    }


@cache
def changed_examples():
    return [RandAddNuisanced().set_random_state(seed)(scan_twice()) for seed in range(80)]


def with_key(key):
    return [example for example in changed_examples() if key in example]


def loss_of(example, **weights):
    network = create_method("pairfit", {}).network("cpu")
    batch = {key: values[None].float() for key, values in example.items()}
    return float(ShadedExampleLoss(earlier=0, **weights)(network, batch))


def test_a_lesion_is_the_only_difference_between_the_two_scans():
    for example in with_key("log_lesion")[:3]:
        torch.testing.assert_close(example["image"], example["twin"] * example["log_lesion"].exp())
        assert example["log_lesion"][example["mask"]].abs().max() > 0.1
    assert {bool(example["log_lesion"].sum() > 0) for example in with_key("log_lesion")} == {0, 1}


def test_a_masked_example_is_scored_only_within_its_mask():
    known = {key: values for key, values in scan_twice().items() if key not in ("twin", "repeated")}
    examples = (RandAddNuisanced().set_random_state(seed)(known) for seed in range(200))
    example = next(example for example in examples if "fit_mask" in example)
    assert torch.equal(example["mask"], example["fit_mask"])
    assert 0 < example["mask"].sum() < 0.7 * BODY.inside.sum()


@pytest.mark.parametrize("step", [1, 2], ids=["cropped", "halved"])
def test_a_twin_on_another_grid_is_compared_at_the_right_place(step):
    example = next(e for e in with_key("twin_step") if e["twin_step"].max() == step)
    assert example["twin"].numel() < example["image"].numel()
    misplaced = example | {"twin_centre": example["twin_centre"] + 4}
    assert loss_of(example) < 0.8 * loss_of(misplaced)


def test_the_loss_counts_a_lesion_that_goes_into_the_field():
    example = scan_twice()
    broad = torch.from_numpy(0.3 * (1 - BODY.radius**2).clip(min=0)).float()
    example |= {"image": example["image"] * broad.exp(), "log_lesion": broad}
    assert loss_of(example, diffuse=1) - loss_of(example) == pytest.approx(0.85, abs=0.25)


def test_training_does_not_bring_a_removed_gate_back():
    network = PairFitNetV2(width=8, steps=(1, 1, 1))
    network.remove_gate()
    example = with_key("log_lesion")[0]
    ShadedExampleLoss()(network, {k: v[None].float() for k, v in example.items()}).backward()
    assert network.last.log_stride.grad.any()
    assert all(parameter.grad is None for parameter in network.doubt.parameters())

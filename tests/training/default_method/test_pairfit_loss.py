"""PairFit's objective, and its gradient through the solver."""

import numpy as np
import pytest
import torch
from helpers import phantom

import mbfc
from mbfc.methods import create_method
from mbfc.training import RandShadedExampled, ShadedExampleLoss


@pytest.mark.parametrize("twin", [False, True])
def test_the_loss_is_the_root_of_the_fields_error(twin):
    truth, network = phantom(), create_method("pairfit", {}).network(torch.device("cpu"))
    batch = {
        "image": truth.image,
        "mask": truth.mask,
        "log_field": np.log(truth.field),
        "spacing": np.ones(3),
    }
    batch |= {"twin": truth.clean} if twin else {}
    batch = {key: torch.tensor(values).float()[None] for key, values in batch.items()}
    loss = ShadedExampleLoss(earlier=0)
    assert loss(network, batch) ** 2 - 0.012 < 0.01
    wrong = batch | {"log_field": -batch["log_field"]}
    expected = 2 * np.log(truth.field)[truth.mask].std()
    assert float(loss(network, wrong)) ** 2 - 0.012 == pytest.approx(expected, rel=0.05)


def test_the_solvers_gradient_is_that_of_its_last_solve():
    torch.manual_seed(0)
    network = mbfc.networks.PairFitNetV2(width=8, steps=(1, 1, 1))
    example = RandShadedExampled(voxels=20_000, unshaded=0).set_random_state(1)({"long": True})
    batch = {key: values[None].float() for key, values in example.items()}
    loss = ShadedExampleLoss(earlier=0)
    loss(network, batch).backward()
    for parameter in (network.last.log_tolerance, network.last.slices.layers[-1].bias):
        with torch.no_grad():
            parameter += 0.02
            above = loss(network, batch)
            parameter -= 0.04
            below = loss(network, batch)
            parameter += 0.02
        assert float(parameter.grad.sum()) == pytest.approx(float(above - below) / 0.04, rel=0.15)

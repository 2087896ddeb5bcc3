"""SOAP, against Adam and by hand."""

from functools import partial

import pytest
import torch

from mbfc.training import SOAP


@pytest.mark.parametrize("shape", [(16, 8), (4, 4, 2, 4)], ids=["matrix", "kernel"])
def test_soap_solves_an_ill_conditioned_problem_that_adam_does_not(shape):
    generator = torch.Generator().manual_seed(0)
    rotation = torch.linalg.qr(torch.randn(8, 8, generator=generator))[0]
    inputs, target = rotation * torch.logspace(0, -2, 8), torch.randn(16, 8, generator=generator)
    errors = []
    for kind in (partial(SOAP, kernels=len(shape) > 2), torch.optim.Adam):
        weight = torch.zeros(shape, requires_grad=True)
        optimizer = kind([weight], 0.03, betas=(0.9, 0.9))
        for _ in range(300):
            optimizer.zero_grad()
            ((weight.view(16, 8) - target) @ inputs).square().sum().backward()
            optimizer.step()
        errors.append(float((weight.detach().view(16, 8) - target).norm() / target.norm()))
    assert errors[0] < 0.3 * errors[1]


def step(optimizer, weight, gradient):
    """Take a step with this gradient, and return how far the weight has moved."""
    before = weight.detach().clone()
    weight.grad = gradient
    optimizer.step()
    return weight.detach() - before


def test_a_vector_gets_adams_steps():
    soap_weight, adam_weight = (torch.zeros(3, requires_grad=True) for _ in range(2))
    soap = SOAP([soap_weight], lr=0.1, refresh=1)
    adam = torch.optim.Adam([adam_weight], lr=0.1, betas=(0.95, 0.99))
    for gradient in torch.tensor([[1.0, -2, 3], [-1, 1, 0.5], [0.2, 0, -4]]):
        torch.testing.assert_close(
            step(soap, soap_weight, gradient), step(adam, adam_weight, gradient)
        )


def test_the_second_moment_follows_its_directions_into_a_new_eigenbasis():
    # Eigenvectors come in rising order, so the refresh makes a cycle of these three axes. With a
    # constant gradient, Adam's step is the learning rate only if each keeps its own second moment.
    gradient = torch.diag(torch.tensor([100.0, 1, 10]))
    weight = torch.zeros(3, 3, requires_grad=True)
    optimizer = SOAP([weight], lr=0.1, refresh=1)
    for _ in range(3):
        torch.testing.assert_close(step(optimizer, weight, gradient), -0.1 * torch.eye(3))

"""What SOAP gains over Adam."""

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

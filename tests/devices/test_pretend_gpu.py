"""The pretended GPU notices each kind of mistake, and nothing else."""

import numpy as np
import pytest
import torch
from builders.pretend_gpu import GPU, PretendGPU


def mistakes_of(action):
    with PretendGPU() as gpu:
        action(torch.ones(2, 2), torch.ones(2, 2).to(GPU))
    return list(gpu.mistakes)


@pytest.mark.parametrize(
    ("action", "mistake"),
    [
        (lambda cpu, gpu: cpu + gpu.exp().T, "add mixes devices"),
        (lambda cpu, gpu: torch.cat([gpu, cpu]), "cat mixes devices"),
        (lambda cpu, gpu: cpu[gpu > 0], "__getitem__ mixes devices"),
        (lambda cpu, gpu: torch.nn.Linear(2, 2)(gpu), "linear mixes devices"),
        (lambda cpu, gpu: np.asarray(gpu), "a tensor on the GPU is read by NumPy"),
        (lambda cpu, gpu: gpu.double().cpu(), "MPS has no float64"),
        (lambda cpu, gpu: gpu.take(gpu.long()), "MPS has no take"),
    ],
    ids=["sum", "list", "index", "module", "numpy", "float64", "take"],
)
def test_a_mistake_is_noticed(action, mistake):
    assert mistakes_of(action) == [mistake]


@pytest.mark.parametrize(
    "action",
    [
        lambda cpu, gpu: cpu.to(gpu) + gpu * cpu.sum(),
        lambda cpu, gpu: gpu[cpu > 0],
        lambda cpu, gpu: torch.nn.Linear(2, 2).to(GPU)(gpu),
        lambda cpu, gpu: gpu.cpu().double().numpy(),
        lambda cpu, gpu: (cpu.to(GPU), cpu.numpy()),
    ],
    ids=["scalar", "index", "module", "moved back", "source stays"],
)
def test_what_a_gpu_allows_passes(action):
    assert mistakes_of(action) == []

import os

import pytest
import torch
from builders.pretend_gpu import GPU, PretendGPU
from helpers import phantom, save
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

# Tests run side by side, and so do the programs that they start.
os.environ["OMP_NUM_THREADS"] = "1"
settings.register_profile(
    "quick",
    max_examples=20,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    torch.set_num_threads(1)
    torch.set_flush_denormal(False)  # Training turns it on, and Hypothesis then refuses to run.
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def scan():
    """The phantom as ``scan.nii.gz``, with ``mask.nii.gz`` beside it."""
    save("mask.nii.gz", phantom().mask)
    return save("scan.nii.gz", phantom().image)


@pytest.fixture(params=["n4", "pairfit"])
def method(request):
    """The methods that claim to work on any scan."""
    return request.param


@pytest.fixture
def gpu():
    """A pretended GPU. The test fails if it uses none, or does what a real one would refuse."""
    # The pretence holds on this thread only, so a fit must not share out its work.
    with threadpool_limits(1, "blas"), PretendGPU() as pretence:
        yield GPU
    assert not pretence.mistakes, "\n".join(sorted(pretence.mistakes))
    assert pretence.operations

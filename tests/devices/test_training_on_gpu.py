"""Every training recipe's step, under a pretended GPU."""

from pathlib import Path

import pytest
import torch
from builders.bundles import LEARNED, SMALL_GRID, train
from helpers import ROOT, SMALL, run_config, save

from mbfc.training import SOAP, start
from mbfc.training.checkpoints import read_state

ONE_STEP = {"steps_per_epoch": 1, "val_examples": 1}
FEW_SOLVES = {"batch_size": 1, "network_def::steps": [1, 1, 1]}
FOLDERS = {"dataset_dir": "scans", "val_dir": "scans", "output_dir": "run"}


@pytest.mark.parametrize("recipe", [*LEARNED, "implicit explicit", "biasnet train_3d"])
def test_a_recipe_trains_on_a_gpu(recipe, gpu):
    save("scans/a.nii", SMALL.image)
    sizes = {"later_phases": [], **FEW_SOLVES} if recipe == "pairfit" else SMALL_GRID
    train(*recipe.split(), device=str(gpu), **FOLDERS, **ONE_STEP, **sizes)
    assert read_state(Path("run/checkpoint.pt"))["epoch"] == 1


def test_pairfits_first_recipe_trains_on_a_gpu(gpu):
    save("scans/a.nii", SMALL.image)
    config = ROOT / "bundles/pairfit/configs/train_v1.json"
    run_config(config, device=str(gpu), epochs=1, **FOLDERS, **ONE_STEP, **FEW_SOLVES)
    assert read_state(Path("run/checkpoint.pt"))["epoch"] == 1


def test_a_run_from_the_cpu_resumes_on_a_gpu(gpu):
    train("implicit", output_dir="run", device="cpu")
    train("implicit", output_dir="run", device=str(gpu), epochs=2)
    assert read_state(Path("run/checkpoint.pt"))["epoch"] == 2


def test_soap_refreshes_its_eigenbases_on_a_gpu(gpu):
    layer = torch.nn.Conv2d(2, 3, kernel_size=2).to(gpu)
    optimizer = SOAP(layer.parameters(), lr=0.1, refresh=1, kernels=True)
    layer(torch.rand(1, 2, 4, 4).to(gpu)).square().sum().backward()
    optimizer.step()
    assert [basis.device for basis in optimizer.state[layer.weight]["bases"]] == [gpu] * 3


@pytest.mark.parametrize(("asked", "index"), [(None, 1), ("cuda", 1), ("cuda:3", 3)])
def test_each_process_of_torchrun_makes_its_gpu_the_current_one(asked, index, monkeypatch):
    made_current = []
    monkeypatch.setenv("LOCAL_RANK", "1")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "set_device", made_current.append)
    monkeypatch.setattr("mbfc.training.objectives.checked_device", torch.device)
    assert [start(0, asked)] == made_current == [torch.device("cuda", index)]

"""What users stored with the second release. That release made the files in ``v2``."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from helpers import ROOT, assert_same, load, run_config, save, small_head

import mbfc
from mbfc.training.checkpoints import read_state

RELEASED = ROOT / "tests/legacy/v2"
each_bundle = pytest.mark.parametrize("name", ["pairfit", "ubc"])


def made(name):
    """The ids with which the small network was trained, and samples of its field."""
    return json.loads((RELEASED / name / "made.json").read_text())


def assert_as_released(field, name):
    assert_same(field[12::11, 14::15, 12::13].ravel(), made(name)["field"], 5e-4)


@each_bundle
def test_a_copy_of_a_bundle_gives_the_field_that_it_gave(name):
    config = json.loads((RELEASED / name / "inference.json").read_text()) | made(name)["overrides"]
    for folder in ("mine/configs", "mine/models"):
        Path(folder).mkdir(parents=True)
    Path("mine/configs/inference.json").write_text(json.dumps(config))
    shutil.copy(RELEASED / name / "inference.json", "mine")  # The generated copy, unedited.
    torch.save(read_state(RELEASED / name / "checkpoint.pt")["network"], "mine/models/model.pt")
    scan = save("in/a.nii", *small_head())
    run_config("mine/configs/inference.json", dataset_dir="in", save_field=True)
    assert_as_released(load("eval/a_field.nii"), name)
    assert_as_released(mbfc.correct(scan, "mine").field.get_fdata(), name)


@each_bundle
def test_a_training_run_resumes_with_its_optimiser(name):
    save("in/a.nii", *small_head())
    Path("run").mkdir()
    shutil.copy(RELEASED / name / "checkpoint.pt", "run")
    folders = {"dataset_dir": "in", "val_dir": "in", "output_dir": "run"}
    sizes = {"epochs": 2, "steps_per_epoch": 1, "batch_size": 1, "val_examples": 1}
    run_config(RELEASED / name / "train.json", **folders, **sizes, **made(name)["overrides"])
    moments = read_state(Path("run/checkpoint.pt"))["optimizer"]["state"].values()
    assert max(state["count"] for state in moments) == 3  # The stored run had taken two steps.


def test_networks_that_were_pickled_whole_give_the_fields_that_they_gave():
    stored = torch.load(RELEASED / "whole_networks.pt", weights_only=False)
    for network, image, log_field in stored:
        torch.testing.assert_close(network(image), log_field)

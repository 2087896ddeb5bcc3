"""What users stored with PairFit's first version. That version made the files in ``v1``."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from helpers import ROOT, assert_same, load, phantom, save
from monai import bundle

import mbfc
from mbfc.training.checkpoints import read_state

RELEASED = ROOT / "tests/legacy/v1/pairfit"
BUNDLE = ROOT / "bundles/pairfit"


def assert_as_released(field, name):
    expected = json.loads((RELEASED / "fields.json").read_text())[name]
    assert_same(field[6::17, 5::14, 7::16].ravel(), expected, 1e-4)


def field_from(config, **overrides):
    save("in/a.nii", phantom().image)
    bundle.run(
        config_file=str(config), logging_file=False, dataset_dir="in", save_field=True, **overrides
    )
    return load("eval/a_field.nii")


def test_its_config_still_gets_its_weights():
    assert_as_released(field_from(RELEASED / "inference.json"), "shipped")


def test_a_copy_of_its_bundle_still_works():
    for source, target in (
        (RELEASED / "inference.json", "configs/inference.json"),
        (BUNDLE / "models/model_v1.pt", "models/model.pt"),
    ):
        Path("mine", target).parent.mkdir(parents=True)
        shutil.copy(source, Path("mine", target))
    assert_as_released(mbfc.correct(phantom().image, bundle="mine").field, "shipped")
    assert_as_released(field_from("mine/configs/inference.json", bundle_root="mine"), "shipped")


def test_its_weights_of_any_size_work_with_todays_config():
    torch.save(read_state(RELEASED / "checkpoint.pt")["network"], "mine.pt")
    assert_as_released(mbfc.correct(phantom().image, checkpoint="mine.pt").field, "trained")
    assert_as_released(
        field_from(BUNDLE / "configs/inference.json", checkpoint="mine.pt"), "trained"
    )


@pytest.mark.parametrize(
    ("config", "overrides"),
    [("train_v1", {"network_def::width": 4, "network_def::steps": [1, 1, 2]}), ("train", {})],
)
def test_its_training_run_resumes(config, overrides, capsys):
    save("scans/a.nii", phantom().image)
    Path("run").mkdir()
    shutil.copy(RELEASED / "checkpoint.pt", "run")
    settings = {"epochs": 2, "steps_per_epoch": 2, "val_examples": 1, **overrides}
    bundle.run(
        config_file=str(BUNDLE / f"configs/{config}.json"),
        logging_file=False,
        dataset_dir="scans",
        val_dir="scans",
        output_dir="run",
        **settings,
    )
    printed = capsys.readouterr().out
    assert "Resuming after epoch 1" in printed
    assert ("another recipe" in printed) == (config == "train")
    before, after = (read_state(folder / "checkpoint.pt") for folder in (RELEASED, Path("run")))
    assert after["epoch"] == 2
    assert (
        0
        < (after["network"]["last.log_gain"] - before["network"]["last.log_gain"]).abs().max()
        < 0.05
    )

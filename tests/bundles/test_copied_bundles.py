"""A copy of a bundle is the user's own."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from builders.bundles import (
    copy_bundle,
)
from helpers import (
    PAPERS,
    ROOT,
    assert_same,
    load,
    refuses,
    run_config,
    save,
    small_head,
    succeeds,
)
from monai.bundle import ConfigWorkflow

import mbfc
from mbfc.simulation.phantom import phantom_labels


def field_of(method, **arguments):
    return mbfc.correct("in/a.nii", method, **arguments).field.get_fdata()


@pytest.fixture(autouse=True)
def _head(_in_own_folder):
    save("in/a.nii", *small_head())


def test_a_step_that_replaces_the_scan_is_heeded_though_the_command_has_prepared_it():
    config = copy_bundle("ubc") / "configs/inference.json"
    unedited = field_of("mine")
    edited = json.loads(config.read_text())
    square = {"_target_": "Lambdad", "keys": "scan", "func": "$lambda scan: scan**2"}
    edited["preprocessing"]["transforms"].insert(2, square)
    config.write_text(json.dumps(edited))
    assert np.log(field_of("mine") / unedited).std() > 0.01


def test_it_uses_the_weights_beside_it_whatever_their_size():
    network = {"_target_": "mbfc.networks.UBCNet", "channels": [3], "strides": [4]}
    config = copy_bundle("ubc", network_def=network, grid_size=24) / "configs/inference.json"
    torch.manual_seed(0)
    small = mbfc.networks.UBCNet(channels=[3], strides=[4])
    torch.nn.init.normal_(small.head.weight)
    torch.save(small.state_dict(), "mine/models/model.pt")
    run_config(config, dataset_dir="in")
    succeeds("correct", "in/a.nii", "-o", "direct.nii", "--method", "mine")
    assert_same(load("direct.nii"), load("eval/a.nii"))
    assert not np.allclose(field_of("mine"), field_of("ubc"), rtol=1e-2)
    assert "mine" not in Path("direct.nii.json").read_text()


@pytest.mark.parametrize("edited", ["configs/inference.json", "inference.json"])
def test_the_command_runs_its_edited_steps_and_settings(edited):
    shutil.copytree(ROOT / "bundles/deepn4", "mine")
    config = json.loads(Path("mine", edited).read_text()) | {"smoothing": "none"}
    halve = {"_target_": "ScaleIntensityd", "keys": "pred", "minv": None, "maxv": None}
    config["postprocessing"]["transforms"].insert(0, halve | {"factor": -0.5})
    Path("mine", edited).write_text(json.dumps(config))
    inside = small_head()[0] > 300
    half = np.log(field_of("mine")[inside])
    whole = np.log(field_of("deepn4", smoothing="none")[inside])
    assert (2 * half - whole).std() < 1e-4


@pytest.mark.parametrize(
    ("method", "saying"),
    [
        ("mine", ["mine", "NoSuchInferer"]),
        ("in", "no configs/inference.json"),
        ("deepn5", ["deepn5", "biasnet"]),
    ],
    ids=["broken copy", "other folder", "misspelt name"],
)
def test_a_method_that_cannot_run_is_refused_by_name(method, saying):
    copy_bundle("deepn4", inferer={"_target_": "NoSuchInferer"})
    refuses("correct", "in/a.nii", "-o", "o.nii", "--method", method, saying=saying)


def test_another_bundle_does_not_lend_its_weights_to_our_transform():
    Path("theirs/models").mkdir(parents=True)
    Path("theirs/models/model.pt").write_bytes(b"a segmenter")
    Path("theirs/run.json").write_text(
        json.dumps({"imports": ["$import mbfc"], "run": ["$mbfc.bundles.root('ubc')"]})
    )
    workflow = ConfigWorkflow("theirs/run.json", logging_file=False)
    workflow.initialize()
    assert workflow.run() == [mbfc.bundles.root("ubc")]


@pytest.mark.parametrize("name", PAPERS)
def test_fine_tuning_starts_from_its_weights(name):
    copy_bundle(name, grid_size=32, patch_size=24)
    start = torch.load("mine/models/model.pt")
    kernels = [key for key, values in start.items() if values.ndim > 1]
    for key in kernels:
        start[key] *= 0.9  # Unlike the package's weights.
    torch.save(start, "mine/models/model.pt")
    sizes = {"epochs": 1, "steps_per_epoch": 2, "batch_size": 2, "val_examples": 1}
    run_config(
        "mine/configs/finetune.json",
        dataset_dir="in",
        val_dir="in",
        output_dir="run",
        learning_rate=1e-5,
        mixed_precision=False,
        **sizes,
    )
    tuned = torch.load("run/model.pt")
    assert 0 < max((tuned[key] - start[key]).abs().max() for key in kernels) < 1e-4


@pytest.mark.parametrize(
    "parts", [["evaluate"], ["inference", "evaluate"]], ids=["alone", "overlay"]
)
def test_evaluation_scores_the_copy(parts):
    copy_bundle("deepn4", percentile=80)
    labels = phantom_labels().numpy()[::2, ::2, ::2].astype(np.uint8)
    save("in/a_tissue.nii", labels, small_head()[1])
    run_config(*(f"mine/configs/{part}.json" for part in parts), dataset_dir="in")
    with Path("eval/scores.csv").open() as stream:
        scores = {row["method"]: float(row["cv_wm"]) for row in csv.DictReader(stream)}
    white = (small_head()[0] / field_of("mine"))[labels == 3]
    assert scores["deepn4"] == pytest.approx(white.std() / white.mean(), rel=2e-3)
    assert scores["deepn4"] != scores["none"]

"""A copy of a bundle is the user's own."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import (
    PAPERS,
    ROOT,
    assert_same,
    load,
    refuses,
    root_cause,
    run_config,
    save,
    small_head,
    succeeds,
)
from monai.bundle import ConfigWorkflow

import mbfc
from mbfc.methods import METHODS
from mbfc.simulation.phantom import phantom_labels


def copy_of(name, **changes):
    shutil.copytree(ROOT / "bundles" / name, "mine")
    for part in ("inference", "train"):
        path = Path(f"mine/configs/{part}.json")
        path.write_text(json.dumps(json.loads(path.read_text()) | changes))
    return "mine/configs/inference.json"


def field_of(method, **arguments):
    return mbfc.correct("in/a.nii", method, **arguments).field.get_fdata()


@pytest.fixture(autouse=True)
def _head(_in_own_folder):
    save("in/a.nii", *small_head())


def test_it_uses_the_weights_beside_it_whatever_their_size():
    network = {"_target_": "mbfc.networks.UBCNet", "channels": [3], "strides": [4]}
    config = copy_of("ubc", network_def=network, grid_size=24)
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
    half, whole = (
        np.log(f[inside]) for f in (field_of("mine"), field_of("deepn4", smoothing="none"))
    )
    assert (2 * half - whole).std() < 1e-4


def test_a_broken_copy_is_named():
    copy_of("deepn4", inferer={"_target_": "NoSuchInferer"})
    command = ("correct", "in/a.nii", "-o", "o.nii", "--method")
    refuses(*command, "mine", saying=["mine", "NoSuchInferer"])
    refuses(*command, "in", saying="no configs/inference.json")
    refuses(*command, "deepn5", saying=["deepn5", "biasnet"])


def test_another_bundle_does_not_lend_its_weights_to_our_transform():
    Path("theirs/models").mkdir(parents=True)
    Path("theirs/models/model.pt").write_bytes(b"a segmenter")
    Path("theirs/run.json").write_text(
        json.dumps({"imports": ["$import mbfc"], "run": ["$mbfc.bundles.root('ubc')"]})
    )
    workflow = ConfigWorkflow("theirs/run.json", logging_file=False)
    workflow.initialize()
    assert workflow.run() == [mbfc.bundles.root("ubc")]


@pytest.mark.parametrize("name", METHODS)
def test_masks_are_matched_by_name_and_act_as_the_commands_do(name):
    image, affine = small_head()
    mask = save("masks/a.nii.gz", (image > 300) & (np.arange(image.shape[2]) > 24), affine)
    small = {"grid_size": 32, "grid_spacing_mm": None}
    config = copy_of(name, **small) if name in PAPERS else ROOT / f"bundles/{name}/inference.json"
    run_config(config, dataset_dir="in", mask_dir="masks", save_field=True)
    masked = field_of("mine" if name in PAPERS else name, mask=mask)
    assert_same(load("eval/a_field.nii"), masked, 1e-4)


def test_a_missing_mask_stops_the_run_before_any_output():
    save("in/b.nii", *small_head())
    save("masks/a_mask.nii", small_head()[0] > 300, small_head()[1])
    with pytest.raises(RuntimeError) as caught:
        run_config(ROOT / "bundles/ubc/inference.json", dataset_dir="in", mask_dir="masks")
    assert "no mask named b.nii" in str(root_cause(caught.value))
    assert not Path("eval").exists()


@pytest.mark.parametrize("name", PAPERS)
def test_fine_tuning_starts_from_its_weights(name):
    copy_of(name, grid_size=32, patch_size=24)
    start = {
        key: 0.9 * v if v.ndim > 1 else v for key, v in torch.load("mine/models/model.pt").items()
    }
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
    assert 0 < max((tuned[key] - v).abs().max() for key, v in start.items() if v.ndim > 1) < 1e-4


@pytest.mark.parametrize(
    "parts", [["evaluate"], ["inference", "evaluate"]], ids=["alone", "overlay"]
)
def test_evaluation_scores_the_copy(parts):
    copy_of("deepn4", percentile=80)
    labels = phantom_labels().numpy()[::2, ::2, ::2].astype(np.uint8)
    save("in/a_tissue.nii", labels, small_head()[1])
    run_config(*(f"mine/configs/{part}.json" for part in parts), dataset_dir="in")
    with Path("eval/scores.csv").open() as stream:
        scores = {row["method"]: float(row["cv_wm"]) for row in csv.DictReader(stream)}
    white = (small_head()[0] / field_of("mine"))[labels == 3]
    assert scores["deepn4"] == pytest.approx(white.std() / white.mean(), rel=2e-3)
    assert scores["deepn4"] != scores["none"]

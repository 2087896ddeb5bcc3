"""Every training config runs."""

import re
from pathlib import Path

import pytest
import torch
from builders.bundles import (
    LEARNED,
    SMALL_GRID,
    config_paths,
    copy_bundle,
    train,
)
from helpers import (
    phantom,
    root_cause,
    save,
    small_head,
)
from monai import bundle

import mbfc
from mbfc.training.checkpoints import read_state

QUICK_FIT = {
    "network_def::steps": [1, 1, 1],
    "examples::voxels": 3000,
    "steps_per_epoch": 1,
    "val_examples": 1,
}


@pytest.mark.parametrize(
    "recipe",
    [
        *LEARNED,
        "deepn4 train_any_head",
        "ubc train_any_head",
        "ubc train_t2w",
        "implicit explicit",
        "biasnet train_3d",
    ],
)
def test_a_plain_folder_trains_weights_that_the_command_can_use(recipe):
    name, *overlays = recipe.split()
    image, affine = small_head()
    for index in range(2):
        save(f"scans/{index}.nii", image * (1 + index), affine)
    save("heads/a_labels.nii", phantom().labels)
    sizes = {"later_phases": [], **QUICK_FIT} if name == "pairfit" else SMALL_GRID
    if recipe == "deepn4 train_any_head":
        sizes = sizes | {"grid_spacing_mm": 8}
    train(
        name,
        *overlays,
        dataset_dir="scans",
        labels_dir="heads",
        scans_per_head=1,
        output_dir="run",
        **sizes,
    )
    options = {"dims": 3} if "train_3d" in overlays else {}
    if name != "pairfit":
        options["bundle"] = str(copy_bundle(name, **SMALL_GRID))
    assert mbfc.correct(phantom().image, name, checkpoint="run/model.pt", **options).strength > 0


@pytest.mark.parametrize(
    ("name", "optimizer", "rate", "batch", "sizes"),
    [
        ("deepn4", "Adam", 1e-4, 1, {"grid_size": 16, "grid_spacing_mm": 12}),
        ("ubc", "Adam", 1e-4, 1, {"grid_size": 32}),
        ("implicit", "NAdam", 1e-4, 32, {"grid_size": 128}),
        ("s2dnets", "Adam", 1e-3, 4, {"grid_size": 32}),
        ("biasnet", "Adam", 1e-3, 8, {"grid_size": 32, "patch_size": [31, 27]}),
        ("biasnet 3d", "Adam", 1e-3, 2, {"grid_size": 16, "patch_size": 12}),
    ],
)
def test_a_papers_whole_recipe_takes_a_step(name, optimizer, rate, batch, sizes):
    save("scans/a.nii", *small_head())
    brief = {"epochs": 1, "steps_per_epoch": 1, "val_examples": 1, "mixed_precision": False}
    folders = {"dataset_dir": "scans", "val_dir": "scans", "output_dir": "run"}
    overlays = ["train_3d", "paper_3d"] if name == "biasnet 3d" else ["paper"]
    workflow = bundle.ConfigWorkflow(
        config_paths(name.split()[0], "train", *overlays), None, False, **brief, **folders, **sizes
    )
    workflow.initialize()
    trainer = workflow.trainer
    before = [parameter.detach().clone() for parameter in trainer.network.parameters()]
    workflow.run()
    assert (type(trainer.optimizer).__name__, trainer.data_loader.batch_size) == (optimizer, batch)
    moved = map(torch.sub, trainer.network.parameters(), before)
    # With no warm-up, Adam's first step moves a weight by the learning rate.
    assert max(gap.abs().max().item() for gap in moved) == pytest.approx(rate, rel=0.1)


@pytest.mark.parametrize("name", ["deepn4", "ubc"])
def test_label_maps_alone_are_enough_to_train_on(name):
    for head in "ab":
        save(f"heads/{head}_labels.nii", phantom().labels)
    train(name, labels_dir="heads", scans_per_head=1, output_dir="run", grid_size=64)
    assert read_state(Path("run/checkpoint.pt"))["epoch"] == 1


@pytest.mark.parametrize("name", ["deepn4", "ubc", "s2dnets", "biasnet"])
def test_training_on_nothing_is_refused_and_leaves_no_file(name):
    with pytest.raises(RuntimeError) as refusal:
        train(name, output_dir="run")
    assert "Pass --dataset_dir" in str(root_cause(refusal.value))
    assert not list(Path().glob("run/*"))


def test_pairfit_trains_from_nothing_through_all_of_its_phases(capsys):
    save("scans/a.nii", *small_head())
    ids = {"dataset_dir": "scans", "val_dir": "scans", "output_dir": "run", **QUICK_FIT}
    ids["later_phases"] = ["phase_2.json", "lesions.json"]
    train("pairfit", **ids)
    first, second, last = (
        torch.load(f"run/{folder}/model.pt") for folder in ("phase_1", "phase_2", ".")
    )
    assert first["doubt.layers.0.weight"].any()
    assert not second["doubt.layers.0.weight"].any()
    name = "last.cells.layers.0.weight"
    # A first step moves a weight by the phase's own learning rate, from where the last one ended.
    assert (second[name] - first[name]).abs().max() == pytest.approx(0.0015, rel=0.01)
    assert (last[name] - second[name]).abs().max() == pytest.approx(0.001, rel=0.01)

    Path("run/phase_2/checkpoint.pt").unlink()  # That phase alone is to be trained again.
    capsys.readouterr()
    train("pairfit", **ids)
    assert len(re.findall("^epoch", capsys.readouterr().out, re.MULTILINE)) == 1
    assert torch.equal(torch.load("run/phase_2/model.pt")[name], second[name])
    assert torch.equal(torch.load("run/phase_1/model.pt")[name], first[name])


def test_biasnet_trains_on_brainwebs_odd_slices():
    save("heads/a_labels.nii", phantom().labels)
    save("heads/b_labels.nii", phantom().labels)
    sizes = {"grid_size": 217, "patch_size": [217, 181], "network_def#blocks": 2}
    train("biasnet", labels_dir="heads", scans_per_head=1, output_dir="run", **sizes)
    assert read_state(Path("run/checkpoint.pt"))["network"]["head.weight"].abs().max() > 0


def test_the_loss_falls(capsys):
    save("scans/a.nii", *small_head())
    sizes = {"grid_size": 64, "grid_spacing_mm": 4, "steps_per_epoch": 6}
    train("deepn4", dataset_dir="scans", val_dir="scans", epochs=2, augmentation=0, **sizes)
    first, last = re.findall(
        r"^epoch .* validation ([\d.]+),", capsys.readouterr().out, re.MULTILINE
    )
    assert float(last) < float(first)

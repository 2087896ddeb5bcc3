"""Every training config runs, and the trainer is repeatable, resumable and distributable."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import (
    ROOT,
    assert_same,
    background,
    free_port,
    phantom,
    root_cause,
    run,
    save,
    small_head,
    wait_until,
)
from monai import bundle

import mbfc
from mbfc.methods import METHODS
from mbfc.training.checkpoints import read_state

TINY = {
    "epochs": 1,
    "steps_per_epoch": 2,
    "batch_size": 2,
    "val_examples": 2,
    "mixed_precision": False,
}
SMALL_PICTURES = {"grid_size": 32}


def configs(name, *overlays):
    return [
        str(ROOT / "bundles" / name / "configs" / f"{part}.json") for part in ("train", *overlays)
    ]


def train(name, *overlays, **overrides):
    ids = TINY | (SMALL_PICTURES if name == "implicit" else {}) | overrides
    bundle.run(config_file=configs(name, *overlays), logging_file=False, **ids)


def command(**overrides):
    ids = TINY | SMALL_PICTURES | overrides
    flags = [word for key, value in ids.items() for word in (f"--{key}", value)]
    return ["-m", "monai.bundle", "run", "--config_file", *configs("implicit"), *flags]


def same_weights(first, second):
    a, b = (read_state(Path(folder, "checkpoint.pt"))["network"] for folder in (first, second))
    return all(torch.equal(a[key], b[key]) for key in a)


@pytest.mark.parametrize(
    "recipe",
    [
        *(name for name in METHODS if name != "n4"),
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
    train(
        name,
        *overlays,
        dataset_dir="scans",
        labels_dir="heads",
        scans_per_head=1,
        output_dir="run",
        batch_size=1 if name == "pairfit" else 2,
    )
    options = {"dims": 3} if "train_3d" in overlays else {}
    assert mbfc.correct(phantom().image, name, checkpoint="run/model.pt", **options).strength > 0


@pytest.mark.parametrize(
    ("name", "optimizer", "rate", "batch", "sizes"),
    [
        ("deepn4", "Adam", 1e-4, 1, {"grid_size": 16, "grid_spacing_mm": 12}),
        ("ubc", "Adam", 1e-4, 1, {"grid_size": 32}),
        ("implicit", "NAdam", 1e-4, 32, {"grid_size": 128}),
        ("s2dnets", "Adam", 1e-3, 4, {"grid_size": 32}),
        ("biasnet", "Adam", 1e-3, 8, {"grid_size": 32, "patch_size": [31, 27]}),
    ],
)
def test_a_papers_whole_recipe_takes_a_step(name, optimizer, rate, batch, sizes):
    save("scans/a.nii", *small_head())
    brief = {"epochs": 1, "steps_per_epoch": 1, "val_examples": 1, "mixed_precision": False}
    folders = {"dataset_dir": "scans", "val_dir": "scans", "output_dir": "run"}
    workflow = bundle.ConfigWorkflow(
        configs(name, "paper"), None, False, **brief, **folders, **sizes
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


@pytest.mark.parametrize("method", ["pairfit", "n4"])
def test_a_teacher_gives_the_field_of_its_method(method):
    scan = save("a.nii", *small_head())
    data = mbfc.transforms.LoadScand("scan")({"scan": scan})
    data = mbfc.transforms.ReferenceVolumed("scan", image_key="image", mask_key="mask")(data)
    field = mbfc.training.Teacherd("image", method)(data)["field"][0]
    assert_same(field.numpy(), mbfc.correct(scan, method).field.get_fdata(), 1e-3)


def test_a_scalps_factor_falls_on_fat_and_not_on_the_brain():
    labels = np.repeat([3, 4], 16 * 8 * 8).reshape(32, 8, 8).astype("u1")  # White matter, and fat.
    data = mbfc.transforms.LoadScand("labels")({"labels": save("a_labels.nii", labels)})
    plain, bright = (
        mbfc.training.SimulatedHeadd("labels", noise=0, scalp=scalp)(data)["image"][0, :, 4, 4]
        for scalp in (None, (3, 3))
    )
    assert (bright / plain)[[4, -4]].tolist() == pytest.approx([1, 3])


def test_biasnet_trains_on_brainwebs_odd_slices():
    save("heads/a_labels.nii", phantom().labels)
    save("heads/b_labels.nii", phantom().labels)
    sizes = {"grid_size": 217, "patch_size": [217, 181], "network_def#blocks": 2}
    train("biasnet", labels_dir="heads", scans_per_head=1, output_dir="run", **sizes)
    assert read_state(Path("run/checkpoint.pt"))["network"]["head.weight"].abs().max() > 0


@pytest.mark.parametrize("name", [name for name in METHODS if name != "n4"])
def test_training_and_inference_share_their_settings(name):
    training, inference = (
        json.loads((ROOT / f"bundles/{name}/configs/{part}.json").read_text())
        for part in ("train", "inference")
    )
    for key in training.keys() & {"network_def", "grid_size", "percentile", "wavelengths"}:
        assert training[key] == inference[key]


@pytest.mark.parametrize(("count", "held"), [(1, 0), (2, 1), (12, 2)])
def test_no_copy_of_a_validation_head_is_trained_on(count, held):
    for index in range(count):
        save(f"heads/{index}_labels.nii", phantom((4, 4, 4)).labels)
    heads = mbfc.training.split_heads("heads", 3)
    training, validation = ({head["labels"] for head in heads[part]} for part in ("train", "val"))
    assert (len(training), len(validation)) == (count - held, held)
    assert not training & validation
    assert len({head["index"] for part in heads.values() for head in part}) == 3 * count


def test_the_seed_decides_the_run_and_the_loss_falls(capsys):
    for folder, seed in (("a", 1), ("b", 1), ("c", 2)):
        train("implicit", output_dir=folder, seed=seed, mixed_precision=True)
    assert same_weights("a", "b")
    assert not same_weights("a", "c")
    capsys.readouterr()
    save("scans/a.nii", *small_head())
    sizes = {"grid_size": 64, "grid_spacing_mm": 4, "steps_per_epoch": 6}
    train("deepn4", dataset_dir="scans", val_dir="scans", epochs=2, augmentation=0, **sizes)
    first, last = (
        float(line.split()[5][:-1])
        for line in capsys.readouterr().out.splitlines()
        if line.startswith("epoch")
    )
    assert last < first


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_weights(capsys):
    with background(sys.executable, *command(output_dir="killed", epochs=20)):
        wait_until(Path("killed/checkpoint.pt").exists)
    assert read_state(Path("killed/checkpoint.pt"))["epoch"] < 20
    train("implicit", output_dir="killed", epochs=20)
    assert "Resuming" in capsys.readouterr().out
    train("implicit", output_dir="whole", epochs=20)
    assert same_weights("killed", "whole")


@pytest.mark.slow
def test_two_processes_share_their_gradients():
    launch = [
        "-m",
        "torch.distributed.run",
        "--nproc_per_node=2",
        "--master_addr=127.0.0.1",
        f"--master_port={free_port()}",
    ]
    printed = run(sys.executable, *launch, *command(output_dir="two")).stdout
    train("implicit", output_dir="one")
    assert printed.count("epoch 1/1") == 1
    heads = [
        read_state(Path(folder, "checkpoint.pt"))["network"]["head.weight"]
        for folder in ("one", "two")
    ]
    assert not torch.equal(*heads)


def test_the_config_sets_the_schedule_and_a_resumed_run_follows_it():
    schedule = {"_target_": "torch.optim.lr_scheduler.ExponentialLR", "optimizer": "@optimizer"}
    for epochs in (1, 2):
        train("implicit", epochs=epochs, learning_rate=1e-3, schedule=schedule | {"gamma": 0.5})
        (group,) = read_state(Path("runs/implicit/checkpoint.pt"))["optimizer"]["param_groups"]
        assert group["lr"] == pytest.approx(1e-3 * 0.25**epochs)


def test_resuming_on_changed_data_says_so_but_not_on_moved_data(capsys):
    def resume(epochs, folder):
        train("implicit", dataset_dir=folder, val_dir="val", epochs=epochs)
        return capsys.readouterr().out

    save("val/a.nii", phantom().image)
    save("scans/a.nii", phantom().image)
    resume(1, "scans")
    Path("scans").rename("moved")
    assert "changed" not in resume(2, "moved")
    save("moved/a.nii", phantom().image[::-1])
    assert "the training data have changed" in resume(3, "moved")


def test_a_resumed_run_keeps_better_weights_from_before():
    train("implicit", output_dir="run")
    torch.save(read_state(Path("run/checkpoint.pt")) | {"best": 0.0}, "run/checkpoint.pt")
    best = Path("run/model.pt").read_bytes()
    train("implicit", output_dir="run", epochs=2)
    assert Path("run/model.pt").read_bytes() == best


def test_a_checkpoint_of_a_later_format_is_refused():
    torch.save({"format_version": 3}, "checkpoint.pt")
    with pytest.raises(mbfc.MbfcError, match="Upgrade mbfc"):
        read_state(Path("checkpoint.pt"))

"""A run is repeatable, resumable and distributable."""

import json
import signal
import sys
from pathlib import Path

import pytest
import torch
from builders.bundles import (
    SHORT_RUN,
    config_paths,
    train,
)
from helpers import (
    free_port,
    phantom,
    run,
    save,
)
from monai.data import Dataset
from monai.transforms import Compose

import mbfc
from mbfc.training import RandPictured, Trainer, pictures
from mbfc.training.checkpoints import read_state


def command(**overrides):
    """The arguments of Python for the run that ``train("implicit")`` makes."""
    words = ["-m", "monai.bundle", "run", "--config_file", *config_paths("implicit", "train")]
    for name, value in (SHORT_RUN | {"grid_size": 32} | overrides).items():
        words += [f"--{name}", value]
    return words


def same_weights(first_run, second_run):
    first = read_state(Path(first_run, "checkpoint.pt"))["network"]
    second = read_state(Path(second_run, "checkpoint.pt"))["network"]
    return all(torch.equal(first[key], second[key]) for key in first)


def test_the_seed_decides_the_run():
    for folder, seed in (("a", 1), ("b", 1), ("c", 2)):
        train("implicit", output_dir=folder, seed=seed, mixed_precision=True)
    assert same_weights("a", "b")
    assert not same_weights("a", "c")


# A handler that kills its own process after the first step of the second epoch.
KILL_IN_SECOND_EPOCH = {
    "+imports": ["$import os", "$import signal", "$import ignite"],
    "+initialize": [
        "$@trainer.add_event_handler(ignite.engine.Events.ITERATION_COMPLETED(once=3), "
        "lambda: os.kill(os.getpid(), signal.SIGKILL))"
    ],
}


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_weights(capsys):
    Path("kill.json").write_text(json.dumps(KILL_IN_SECOND_EPOCH))
    words = command(output_dir="killed", epochs=3)
    words[words.index("--config_file") + 1] = [*config_paths("implicit", "train"), "kill.json"]
    assert run(sys.executable, *words, check=False).returncode == -signal.SIGKILL
    train("implicit", output_dir="killed", epochs=3)
    assert "Resuming after epoch 1" in capsys.readouterr().out
    train("implicit", output_dir="whole", epochs=3)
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


def test_after_the_validation_data_change_the_old_best_score_is_dropped():
    save("scans/a.nii", phantom().image)
    save("val/a.nii", phantom().image)
    train("implicit", dataset_dir="scans", val_dir="val", output_dir="run")
    torch.save(read_state(Path("run/checkpoint.pt")) | {"best": 0.0}, "run/checkpoint.pt")
    save("val/a.nii", phantom().image[::-1])
    train("implicit", dataset_dir="scans", val_dir="val", output_dir="run", epochs=2)
    assert read_state(Path("run/checkpoint.pt"))["best"] > 0


def trained_convolution(**options):
    """Train one convolution into the folder ``run``, with one step to an epoch."""
    source = Dataset(pictures(1), Compose([RandPictured(16, photographs=0)]))
    network = torch.nn.Conv2d(1, 1, 1)
    Trainer(
        network=network,
        sources=[source],
        val_sources=[source],
        optimizer=torch.optim.Adam(network.parameters()),
        output_dir="run",
        device="cpu",
        steps_per_epoch=1,
        batch_size=1,
        val_examples=1,
        **options,
    ).run()
    return network


def test_a_late_loss_trains_the_second_half_and_selects_the_weights():
    calls = []

    def loss_named(name):
        def loss(network, batch):
            calls.append(name if torch.is_grad_enabled() else f"{name} in validation")
            return network(batch["image"]).square().mean()

        return loss

    trained_convolution(epochs=4, loss=loss_named("early"), late_loss=loss_named("late"))
    assert calls[::2] == ["early", "early", "late", "late"]
    assert set(calls[1::2]) == {"late in validation"}


def test_the_last_weights_can_be_kept_though_earlier_ones_validated_better():
    network = trained_convolution(
        epochs=3,
        loss=lambda network, _: network.bias.sum(),
        val_loss=lambda network, _: -network.bias.sum(),  # It gets worse with every step.
        keep_last=True,
    )
    assert torch.equal(torch.load("run/model.pt")["bias"], network.bias)

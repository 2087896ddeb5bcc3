"""What users stored with the first release. That release made the files in ``v1``."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from helpers import PAPERS, ROOT, assert_same, load, run_config, save, small_head
from monai.bundle import create_workflow

import mbfc
from mbfc.training.checkpoints import read_state

RELEASED = ROOT / "tests/legacy/v1"
OUTGROWN = [name for name in PAPERS if (ROOT / f"bundles/{name}/configs/v1.json").exists()]
each_paper = pytest.mark.parametrize("name", PAPERS)


def made(name):
    return json.loads((RELEASED / name / "made.json").read_text())


def assert_as_released(field, expected):
    assert_same(field[12::11, 14::15, 12::13].ravel(), expected, 2e-4)


@each_paper
def test_a_copy_of_a_bundle_gives_the_voxels_that_it_gave(name):
    config = json.loads((RELEASED / name / "inference.json").read_text()) | made(name)["overrides"]
    for folder in ("mine/configs", "mine/models"):
        Path(folder).mkdir(parents=True)
    torch.save(read_state(RELEASED / name / "checkpoint.pt")["network"], "mine/models/model.pt")
    for path in ("mine/configs/inference.json", "alone.json"):
        Path(path).write_text(json.dumps(config))
    image, _ = small_head()
    scan, expected = save("in/a.nii", *small_head()), made(name)
    for file, overrides in (
        ("mine/configs/inference.json", {}),
        ("alone.json", {"bundle_root": "mine"}),
    ):
        run_config(file, dataset_dir="in", save_field=True, overwrite=True, **overrides)
        assert_as_released(load("eval/a_field.nii"), expected["field"])
    assert_as_released(mbfc.correct(scan, "mine").field.get_fdata(), expected["field"])
    masked = mbfc.correct(scan, name, bundle="mine", mask=image > 2 * image.mean())
    assert_as_released(masked.field.get_fdata(), expected["masked"])


@each_paper
def test_a_config_with_no_weights_beside_it_gets_the_packages(name):
    workflow = create_workflow(config_file=str(RELEASED / name / "inference.json"))
    loaded = workflow.parser.get_parsed_content("network").state_dict()
    file_name = "model_v1.pt" if name in OUTGROWN else "model.pt"
    stored = torch.load(ROOT / "bundles" / name / "models" / file_name)
    torch.testing.assert_close(list(loaded.values()), list(stored.values()), check_dtype=False)


def test_an_overlay_with_its_own_deepn4_keeps_the_first_grid():
    torch.save(read_state(RELEASED / "deepn4/checkpoint.pt")["network"], "mine.pt")
    save("in/a.nii", *small_head())
    settings = {"dataset_dir": "in", "checkpoint": "mine.pt", "save_field": True}
    run_config(ROOT / "bundles/deepn4/inference.json", **settings, **made("deepn4")["overrides"])
    assert_as_released(load("eval/a_field.nii"), made("deepn4")["field"])


@pytest.mark.parametrize("name", OUTGROWN)
def test_our_configs_put_first_weights_on_their_own_grid(name):
    save("in/a.nii", *small_head())
    first = str(ROOT / f"bundles/{name}/models/model_v1.pt")
    run_config(
        ROOT / f"bundles/{name}/inference.json", dataset_dir="in", checkpoint=first, output_dir="a"
    )
    run_config(RELEASED / name / "inference.json", dataset_dir="in", output_dir="b")
    assert_same(load("a/a.nii"), load("b/a.nii"), 2e-4)


@pytest.mark.parametrize("name", OUTGROWN)
def test_first_weights_are_fine_tuned_and_resumed_with_their_own_optimiser(name):
    save("in/a.nii", *small_head())
    first = str(ROOT / f"bundles/{name}/models/model_v1.pt")
    sizes = {"epochs": 1, "steps_per_epoch": 1, "batch_size": 1, "val_examples": 1}
    sizes |= {"grid_size": 32, "patch_size": 24, "mixed_precision": False}
    folders = {"dataset_dir": "in", "val_dir": "in", "output_dir": "run"}
    run_config(ROOT / f"bundles/{name}/configs/finetune.json", checkpoint=first, **folders, **sizes)
    run_config(ROOT / f"bundles/{name}/train.json", **folders, **sizes | {"epochs": 2})
    steps = read_state(Path("run/checkpoint.pt"))["optimizer"]["state"].values()
    assert {int(state["step"]) for state in steps} == {2}


@each_paper
@pytest.mark.parametrize("configs", [RELEASED, ROOT / "bundles"], ids=["its config", "ours"])
def test_a_training_run_resumes_with_its_optimiser(name, configs, capsys):
    save("in/a.nii", *small_head())
    Path("run").mkdir()
    shutil.copy(RELEASED / name / "checkpoint.pt", "run")
    sizes = {"steps_per_epoch": 3, "batch_size": 2, "val_examples": 2, "patch_size": 24}
    run_config(
        configs / name / "train.json",
        dataset_dir="in",
        val_dir="in",
        output_dir="run",
        epochs=2,
        learning_rate=1e-6,
        mixed_precision=False,
        **sizes,
        **made(name)["overrides"],
    )
    assert "Resuming after epoch 1" in capsys.readouterr().out
    before, after = (read_state(f / "checkpoint.pt") for f in (RELEASED / name, Path("run")))
    assert (after["format_version"], after["epoch"]) == (2, 2)
    assert after["best"] <= before["best"]
    assert {int(state["step"]) for state in after["optimizer"]["state"].values()} == {6}
    for (key, old), new in zip(before["network"].items(), after["network"].values(), strict=True):
        if key.endswith(("weight", "bias")):
            torch.testing.assert_close(new, old, atol=1e-4, rtol=0)


def test_torch_itself_loads_the_earlier_names_even_inside_another_module():
    stored = torch.load(RELEASED / "implicit/unet.pt")
    outer = torch.nn.Sequential(mbfc.networks.ImplicitUNet(channels=(2, 2))).eval()
    outer.load_state_dict({f"0.{key}": value for key, value in stored["weights"].items()})
    torch.testing.assert_close(outer(stored["image"]), stored["log_field"])

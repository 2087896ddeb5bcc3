"""Correcting scans with ``monai.bundle.run``."""

import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from builders.bundles import (
    SMALL_GRID,
    config_paths,
    copy_bundle,
)
from helpers import (
    PAPERS,
    ROOT,
    assert_same,
    load,
    root_cause,
    run,
    run_config,
    save,
    small_head,
    succeeds,
    turned,
)

import mbfc
from mbfc.methods import METHODS


def run_bundle(name, *overlays, **overrides):
    run_config(*config_paths(name, "inference", *overlays), **overrides)


@pytest.fixture
def head():
    image, affine = small_head()
    stored = nib.Nifti1Image(image, turned(affine)).as_reoriented([[1, -1], [2, 1], [0, 1]])
    stored.header["descrip"] = b"kept"
    Path("in").mkdir()
    nib.save(stored, "in/head.nii.gz")
    return "in/head.nii.gz"


@pytest.mark.parametrize(
    ("name", "overlays", "option"),
    [
        *((name, [], []) for name in METHODS),
        ("biasnet", ["inference_3d"], ["-O", "dims=3"]),
        ("ubc", ["inference_t2w"], ["-O", "contrast=t2w"]),
        ("implicit", ["inference_explicit"], ["-O", "training=explicit"]),
    ],
    ids=[*METHODS, "biasnet-3d", "ubc-t2w", "implicit-explicit"],
)
def test_a_bundle_gives_the_voxels_and_header_of_the_command(head, name, overlays, option):
    run_bundle(name, *overlays, dataset_dir="in", output_dir="out", save_field="true")
    succeeds("correct", head, "-o", "direct.nii.gz", "--method", name, *option)
    assert_same(load("out/head.nii.gz"), load("direct.nii.gz"))
    assert_same(load("out/head.nii.gz") * load("out/head_field.nii.gz"), load(head))
    assert nib.load("out/head.nii.gz").header == nib.load(head).header


def test_a_bundle_takes_slices_and_diffusion_series():
    image, affine = small_head()
    save("in/slice.nii", image[..., 26], affine)
    save("in/dwi.nii", np.stack([image[::-1], image], -1), affine)
    Path("in/dwi.bval").write_text("1000 0")
    run_bundle("deepn4", dataset_dir="in", output_dir="out")
    for name in ("slice.nii", "dwi.nii"):
        assert_same(load(f"out/{name}"), mbfc.correct(f"in/{name}", "deepn4").corrected.get_fdata())


def test_s2dnets_saves_its_memberships(head):
    shutil.copytree(ROOT / "bundles/s2dnets", "mine")
    config = Path("mine/configs/inference.json")
    config.write_text(config.read_text().replace('"grid_size": 96', '"grid_size": 48'))
    run_config(config, dataset_dir="in", output_dir="out", save_memberships=True)
    succeeds(
        "correct", head, "-o", "direct.nii", "--method", "mine", "--memberships", "classes.nii"
    )
    shares = load("classes.nii")
    np.testing.assert_allclose(load("out/head_memberships.nii.gz"), shares, atol=1e-4)
    assert_same(shares.sum(-1), 1, 1e-4)
    centres = (shares * load("direct.nii")[..., None]).sum((0, 1, 2)) / shares.sum((0, 1, 2))
    assert list(centres) == sorted(centres)


@pytest.mark.slow
def test_the_documented_command_corrects_a_phantom_and_a_misspelt_override_fails():
    Path("bundles").symlink_to(ROOT / "bundles")
    command = [
        sys.executable,
        "-m",
        "monai.bundle",
        "run",
        "--config_file",
        "bundles/deepn4/inference.json",
    ]
    printed = run(*command)
    assert "generated phantom" in printed.stdout
    assert "ERROR" not in printed.stdout + printed.stderr
    assert load("eval/phantom.nii.gz").shape == load("eval/input/phantom.nii.gz").shape
    failed = run(*command, "--outptu_dir", "x", check=False)
    assert failed.returncode
    assert "Did you mean --output_dir" in failed.stderr


@pytest.mark.parametrize(
    ("overrides", "saying"),
    [
        ({"dataset_dir": "empty"}, "empty: this folder holds no scans"),
        ({"dataset_dir": "in", "output_dir": "in", "overwrite": True}, "is an input"),
        ({"checkpoint": str(ROOT / "bundles/ubc/models/model.pt")}, "do not match"),
        ({"format_version": 3}, "Upgrade mbfc"),
    ],
    ids=["empty", "input", "weights", "version"],
)
def test_what_would_pass_silently_is_an_error(head, overrides, saying):
    Path("empty").mkdir()
    with pytest.raises((RuntimeError, mbfc.MbfcError)) as caught:
        run_bundle("deepn4", **overrides)
    assert saying in str(root_cause(caught.value))


def test_a_folder_that_cannot_be_read_stops_the_run_before_any_output(head, monkeypatch):
    from mbfc.bundles import scans

    survey = scans.survey_folder(Path("in"))
    survey.failed[Path("in/closed")] = "in/closed: this may not be read."
    monkeypatch.setattr(scans, "survey_folder", lambda *args, **kwargs: survey)
    with pytest.raises(mbfc.MbfcError, match="in/closed"):
        mbfc.bundles.inputs("in", "out")


@pytest.mark.parametrize("name", METHODS)
def test_masks_are_matched_by_name_and_act_as_the_commands_do(name):
    image, affine = small_head()
    mask = save("masks/a.nii.gz", (image > 300) & (np.arange(image.shape[2]) > 24), affine)
    save("in/a.nii", image, affine)
    mine = copy_bundle(name, **SMALL_GRID)
    run_config(mine / "configs/inference.json", dataset_dir="in", mask_dir="masks", save_field=True)
    masked = mbfc.correct("in/a.nii", mine if name in PAPERS else name, mask=mask).field.get_fdata()
    assert_same(load("eval/a_field.nii"), masked, 1e-4)


def test_a_missing_mask_stops_the_run_before_any_output():
    save("in/a.nii", *small_head())
    save("in/b.nii", *small_head())
    save("masks/a_mask.nii", small_head()[0] > 300, small_head()[1])
    with pytest.raises(RuntimeError) as caught:
        run_config(ROOT / "bundles/ubc/inference.json", dataset_dir="in", mask_dir="masks")
    assert "no mask named b.nii" in str(root_cause(caught.value))
    assert not Path("eval").exists()


def test_masks_are_protected_from_being_overwritten():
    save("in/a.nii", *small_head())
    save("masks/a.nii", small_head()[0] > 300, small_head()[1])
    with pytest.raises(mbfc.MbfcError, match="is an input"):
        mbfc.bundles.inputs("in", "masks", overwrite=True, mask_dir="masks")

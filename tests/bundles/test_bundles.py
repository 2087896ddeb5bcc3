"""The bundles, as MONAI and as a user meet them."""

import json
import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import onnxruntime
import pytest
import torch
from helpers import (
    PAPERS,
    ROOT,
    assert_same,
    load,
    refuses,
    root_cause,
    run,
    run_config,
    save,
    small_head,
    succeeds,
    turned,
)
from monai import bundle
from monai.inferers import SlidingWindowInferer
from monai.networks.blocks import Convolution
from monai.transforms import MapTransform

import mbfc
from mbfc.methods import METHODS, create_method

LEARNED = [name for name in METHODS if name != "n4"]
METADATA = {
    *("version", "monai_version", "pytorch_version", "numpy_version", "required_packages_version"),
    *("task", "description", "authors", "copyright", "network_data_format", "schema", "changelog"),
}
TENSOR = {
    "type",
    "format",
    "modality",
    "num_channels",
    "spatial_shape",
    "dtype",
    "value_range",
    "is_patch_data",
    "channel_def",
}


def configs(name, *overlays):
    return [
        str(ROOT / "bundles" / name / "configs" / f"{part}.json")
        for part in ("inference", *overlays)
    ]


def run_bundle(name, *overlays, **overrides):
    bundle.run(config_file=configs(name, *overlays), logging_file=False, **overrides)


@pytest.fixture
def head():
    image, affine = small_head()
    stored = nib.Nifti1Image(image, turned(affine)).as_reoriented([[1, -1], [2, 1], [0, 1]])
    stored.header["descrip"] = b"kept"
    Path("in").mkdir()
    nib.save(stored, "in/head.nii.gz")
    return "in/head.nii.gz"


@pytest.mark.parametrize("name", METHODS)
def test_a_bundle_is_complete_and_passes_monais_checks(name):
    folder = Path(mbfc.bundles.root(name))
    for part in ("LICENSE", "docs/README.md"):
        assert (folder / part).stat().st_size > 500
    assert all(path.stat().st_size <= 10_000_000 for path in folder.glob("models/*"))
    metadata = json.loads((folder / "metadata.json").read_text(encoding="utf-8"))
    assert set(metadata) >= METADATA
    assert metadata["version"] in metadata["changelog"]
    formats = metadata["network_data_format"]
    assert set(formats["inputs"]["image"]) == set(formats["outputs"]["pred"]) == TENSOR
    meta_file = str(folder / "metadata.json")
    bundle.verify_net_in_out("network_def", meta_file, configs(name), device="cpu")
    workflow = bundle.ConfigWorkflow(configs(name), meta_file, False, workflow_type="infer")
    workflow.initialize()
    assert workflow.check_properties() == []


@pytest.mark.parametrize("name", PAPERS)
def test_a_papers_method_is_made_of_monais_parts(name):
    parts = create_method(name, {}).pipeline("cpu")
    assert isinstance(parts.inferer, SlidingWindowInferer)
    assert any(isinstance(layer, Convolution) for layer in parts.network.modules())
    assert all(isinstance(step, MapTransform) for step in parts.preprocessing.transforms)
    assert (
        parts.network.state_dict().keys()
        == torch.load(ROOT / f"bundles/{name}/models/model.pt").keys()
    )
    training = bundle.ConfigWorkflow(str(ROOT / "bundles" / name / "train.json"), None, False)
    training.initialize()
    assert training.check_properties() == []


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


def test_the_command_loads_only_tensors(head):
    torch.save({"weights": Path("an object")}, "objects.pt")
    refuses(
        "correct", head, "-o", "o.nii", "-O", "checkpoint=objects.pt", saying="more than tensors"
    )


@pytest.mark.parametrize(
    ("name", "overlays"),
    [*((name, []) for name in LEARNED), ("biasnet", ["inference_3d"])],
    ids=[*LEARNED, "biasnet-3d"],
)
def test_onnx_and_torchscript_exports_match_torch(name, overlays):
    method = create_method(name, {"dims": 3} if overlays else {})
    network, files = method.network(torch.device("cpu")), configs(name, *overlays)
    shape = {
        "pairfit": (26, 8, 8, 8),
        "deepn4": (1, 128, 128, 128),
        "ubc": (1, 100, 100, 100),
        "implicit": (1, 128, 128),
        "biasnet": (4, 64, 64),
    }
    shape = (1, 4, 32, 32, 32) if overlays else (1, *shape.get(name, (1, 64, 64)))
    common = {
        "net_id": "network_def",
        "ckpt_file": str(method.weights_file),
        "config_file": files,
        "input_shape": shape,
    }
    common["meta_file"] = str(method.folder / "metadata.json")
    bundle.onnx_export(filepath="model.onnx", **common)
    bundle.ckpt_export(filepath="model.ts", **common)
    image = torch.rand(shape, generator=torch.Generator().manual_seed(0))
    session = onnxruntime.InferenceSession("model.onnx")
    (exported,) = session.run(None, {session.get_inputs()[0].name: image.numpy()})
    np.testing.assert_allclose(exported, network(image), atol=1e-4, rtol=0)
    np.testing.assert_allclose(
        torch.jit.load("model.ts")(image).detach(), network(image), atol=1e-4, rtol=0
    )

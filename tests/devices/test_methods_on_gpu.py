"""Every method, by every route that takes a device, under a pretended GPU."""

import numpy as np
import pytest
import torch
from builders.bundles import SMALL_GRID, copy_bundle
from helpers import PAPERS, ROOT, SMALL, assert_same, load, run_config, save, succeeds

import mbfc
from mbfc.methods import METHODS
from mbfc.networks import BiasCorrection

FIRST_PAIRFIT = str(ROOT / "bundles/pairfit/models/model_v1.pt")
VARIANTS = {
    **{name: (name, {}) for name in METHODS},
    "n4": ("n4", {"iterations": [2, 2]}),
    "pairfit-slice-gains": ("pairfit", {"slice_gains": True}),
    "pairfit-v1": ("pairfit", {"checkpoint": FIRST_PAIRFIT}),
    "deepn4-bspline": ("deepn4", {"smoothing": "bspline"}),
    "ubc-steps": ("ubc", {"steps": 1}),
    "biasnet-3d": ("biasnet", {"dims": 3}),
}


def on_small_grid(name, options):
    if name not in PAPERS:
        return options
    return options | {"bundle": str(copy_bundle(name, **SMALL_GRID))}


@pytest.mark.parametrize(("name", "options"), VARIANTS.values(), ids=VARIANTS)
def test_a_tensor_on_a_gpu_is_corrected_there(name, options, gpu):
    image = torch.tensor(SMALL.image).to(gpu)
    result = mbfc.correct(image, name, **on_small_grid(name, options))
    assert result.corrected.device == result.field.device == gpu
    assert_same((result.corrected * result.field).cpu(), SMALL.image)


@pytest.mark.parametrize("name", METHODS)
def test_a_mask_on_the_cpu_serves_an_image_on_a_gpu(name, gpu):
    image = torch.tensor(SMALL.image).to(gpu)
    result = mbfc.correct(image, name, mask=SMALL.mask, **on_small_grid(*VARIANTS[name]))
    np.testing.assert_array_equal(result.mask.cpu(), SMALL.mask)


@pytest.mark.parametrize("cut", [np.s_[...], np.s_[..., 8]], ids=["volume", "slice"])
def test_the_device_option_gives_the_field_of_the_cpu(method, cut, gpu):
    _, options = VARIANTS[method]
    on_gpu = mbfc.correct(SMALL.image[cut], method, device=str(gpu), **options)
    assert_same(on_gpu.field, mbfc.correct(SMALL.image[cut], method, **options).field, 2e-3)


def test_gradients_reach_an_image_on_a_gpu(method, gpu):
    image = torch.tensor(SMALL.image).to(gpu).requires_grad_()
    mbfc.correct(image, method, **VARIANTS[method][1]).field.std().backward()
    assert image.grad.any()


@pytest.mark.parametrize("name", ["pairfit", "deepn4", "s2dnets"])
def test_the_layer_trains_on_a_gpu(name, gpu):
    layer = BiasCorrection(name, trainable=True, **on_small_grid(name, {})).to(gpu)
    corrected = layer(torch.tensor(SMALL.image)[None, None].to(gpu))
    corrected.std().backward()
    assert corrected.device == gpu
    gradients = [weight.grad for weight in layer.parameters() if weight.grad is not None]
    assert any(gradient.any() for gradient in gradients)


def test_the_command_saves_memberships_from_a_gpu(gpu):
    bundle = copy_bundle("s2dnets", **SMALL_GRID)
    outputs = ("-o", "out.nii", "--memberships", "classes.nii")
    succeeds("correct", save("in.nii", SMALL.image), *outputs, "--method", bundle, "--device", gpu)
    assert_same(load("classes.nii").sum(-1), 1, 1e-4)


@pytest.mark.parametrize("name", METHODS)
def test_monai_runs_a_bundle_on_a_gpu(name, gpu):
    save("in/a.nii", SMALL.image)
    save("masks/a.nii", SMALL.mask)
    folders = {"dataset_dir": "in", "mask_dir": "masks", "save_field": True}
    run_config(copy_bundle(name, **SMALL_GRID) / "inference.json", device=str(gpu), **folders)
    assert_same(load("eval/a.nii") * load("eval/a_field.nii"), SMALL.image)

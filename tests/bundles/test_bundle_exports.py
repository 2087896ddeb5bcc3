"""The networks that MONAI exports."""

import numpy as np
import onnxruntime
import pytest
import torch
from builders.bundles import (
    config_paths,
)
from monai import bundle

from mbfc.methods import create_method

INPUT_SHAPES = {
    "pairfit": (1, 26, 8, 8, 8),
    "deepn4": (1, 1, 128, 128, 128),
    "ubc": (1, 1, 100, 100, 100),
    "implicit": (1, 1, 128, 128),
    "s2dnets": (1, 1, 96, 96),
    "biasnet": (1, 4, 112, 112),
    "biasnet inference_3d": (1, 4, 32, 32, 32),
}


def run_onnx(image, **arguments):
    bundle.onnx_export(filepath="model.onnx", **arguments)
    session = onnxruntime.InferenceSession("model.onnx")
    (output,) = session.run(None, {session.get_inputs()[0].name: image.numpy()})
    return output


def run_torchscript(image, **arguments):
    bundle.ckpt_export(filepath="model.ts", **arguments)
    return torch.jit.load("model.ts")(image).detach()


@pytest.mark.parametrize("run_export", [run_onnx, run_torchscript], ids=["onnx", "torchscript"])
@pytest.mark.parametrize("model", INPUT_SHAPES)
def test_an_exported_network_matches_torch(model, run_export):
    name, *overlays = model.split()
    method = create_method(name, {"dims": 3} if overlays else {})
    image = torch.rand(INPUT_SHAPES[model], generator=torch.Generator().manual_seed(0))
    # Each paper's bundle states its working size, which MONAI takes by default.
    shape = {"input_shape": INPUT_SHAPES[model]} if overlays or name == "pairfit" else {}
    exported = run_export(
        image,
        net_id="network_def",
        ckpt_file=str(method.weights_file),
        config_file=config_paths(name, "inference", *overlays),
        meta_file=str(method.folder / "metadata.json"),
        **shape,
    )
    np.testing.assert_allclose(exported, method.network("cpu")(image), atol=1e-4, rtol=0)

"""Each bundle keeps to MONAI's specification."""

import json
from pathlib import Path

import pytest
import torch
from builders.bundles import (
    LEARNED,
    config_paths,
)
from helpers import (
    PAPERS,
    ROOT,
)
from monai import bundle
from monai.inferers import SlidingWindowInferer
from monai.networks.blocks import Convolution
from monai.transforms import MapTransform

import mbfc
from mbfc.methods import METHODS, create_method

METADATA_FIELDS = {
    *("version", "monai_version", "pytorch_version", "numpy_version", "required_packages_version"),
    *("task", "description", "authors", "copyright", "network_data_format", "schema", "changelog"),
}
TENSOR_FIELDS = {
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


each_bundle = pytest.mark.parametrize("name", METHODS)


@each_bundle
def test_a_bundle_has_a_licence_a_card_and_small_weights(name):
    folder = Path(mbfc.bundles.root(name))
    for part in ("LICENSE", "docs/README.md"):
        assert (folder / part).stat().st_size > 500
    assert all(path.stat().st_size <= 10_000_000 for path in folder.glob("models/*"))


@each_bundle
def test_its_metadata_has_the_fields_that_the_model_zoo_asks_for(name):
    metadata = json.loads((ROOT / "bundles" / name / "metadata.json").read_text("utf-8"))
    assert set(metadata) >= METADATA_FIELDS
    assert metadata["version"] in metadata["changelog"]
    formats = metadata["network_data_format"]
    assert set(formats["inputs"]["image"]) == set(formats["outputs"]["pred"]) == TENSOR_FIELDS


@each_bundle
def test_it_passes_monais_checks(name):
    meta_file = str(ROOT / "bundles" / name / "metadata.json")
    configs = config_paths(name, "inference")
    bundle.verify_net_in_out("network_def", meta_file, configs, device="cpu")
    workflow = bundle.ConfigWorkflow(configs, meta_file, logging_file=False, workflow_type="infer")
    workflow.initialize()
    assert workflow.check_properties() == []


@pytest.mark.parametrize("name", PAPERS)
def test_a_papers_training_config_passes_monais_checks(name):
    workflow = bundle.ConfigWorkflow(
        str(ROOT / "bundles" / name / "train.json"), logging_file=False
    )
    workflow.initialize()
    assert workflow.check_properties() == []


@pytest.mark.parametrize("name", PAPERS)
def test_a_papers_method_is_made_of_monais_parts(name):
    parts = create_method(name, {}).pipeline("cpu")
    assert isinstance(parts.inferer, SlidingWindowInferer)
    assert any(isinstance(layer, Convolution) for layer in parts.network.modules())
    assert all(isinstance(step, MapTransform) for step in parts.preprocessing.transforms)


@pytest.mark.parametrize("name", PAPERS)
def test_its_weights_are_stored_under_todays_names(name):
    stored = torch.load(ROOT / "bundles" / name / "models/model.pt")
    assert stored.keys() == create_method(name, {}).network("cpu").state_dict().keys()


@pytest.mark.parametrize("name", LEARNED)
def test_training_and_inference_share_their_settings(name):
    training, inference = (
        json.loads((ROOT / f"bundles/{name}/configs/{part}.json").read_text())
        for part in ("train", "inference")
    )
    for key in training.keys() & {"network_def", "grid_size", "percentile", "wavelengths"}:
        assert training[key] == inference[key]

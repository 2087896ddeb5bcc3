"""Importing the checkpoint of DeepN4's authors."""

import pytest
import torch
import torch.nn.functional as F

import mbfc
from mbfc import networks

# For each layer, the first two sides of its stored kernel, and the kernel's width.
AUTHORS_SHAPES = {
    **{"ec0": (32, 1, 3), "ec1": (64, 32, 3), "ec2": (64, 64, 3), "ec3": (128, 64, 3)},
    **{"ec4": (128, 128, 3), "ec5": (256, 128, 3), "ec6": (256, 256, 3), "ec7": (512, 256, 3)},
    **{"dc9": (512, 512, 2), "dc8": (768, 256, 3), "dc7": (256, 256, 3), "dc6": (256, 256, 2)},
    **{"dc5": (384, 128, 3), "dc4": (128, 128, 3), "dc3": (128, 128, 2), "dc2": (192, 64, 3)},
    **{"dc1": (64, 64, 3), "dc0": (64, 1, 1)},
}


def authors_weights():
    torch.manual_seed(0)
    state = {}
    for layer, (first, second, width) in AUTHORS_SHAPES.items():
        state[f"{layer}.0.weight"] = torch.randn(first, second, width, width, width)
    state |= {"el.weight": torch.randn(512, 512, 1, 1, 1), "el.bias": torch.randn(512)}
    state |= {"dl.weight": torch.randn(1, 1, 1, 1, 1), "dl.bias": torch.randn(1)}
    return state


def authors_forward(state, image):
    """Their network, in plain functions. Its whole decoder is transposed convolutions."""

    def layers(features, *names):
        for name in names:
            weight = state[f"{name}.0.weight"]
            convolve = F.conv3d if name.startswith("e") else F.conv_transpose3d
            stride = 2 if weight.shape[-1] == 2 else 1
            padding = 1 if weight.shape[-1] == 3 else 0
            features = convolve(features, weight, stride=stride, padding=padding)
            features = F.leaky_relu(F.instance_norm(features))
        return features

    features, skips = image, []
    for level in range(3):
        skips.append(layers(features, f"ec{2 * level}", f"ec{2 * level + 1}"))
        features = F.max_pool3d(skips[-1], 2)
    features = F.conv3d(layers(features, "ec6", "ec7"), state["el.weight"], state["el.bias"])
    for first in (9, 6, 3):
        features = torch.cat([layers(features, f"dc{first}"), skips.pop()], dim=1)
        features = layers(features, f"dc{first - 1}", f"dc{first - 2}")
    return F.conv_transpose3d(layers(features, "dc0"), state["dl.weight"], state["dl.bias"])


def test_it_gives_the_output_of_their_network():
    state = authors_weights()
    torch.save({"model_state_dict": state, "optimizer_state_dict": {}}, "authors")
    networks.import_deepn4_checkpoint("authors", "model.pt")
    network, image = networks.DeepN4Net().eval(), torch.rand(1, 1, 16, 16, 24)
    mbfc.bundles.load_weights(network, "model.pt")
    with torch.no_grad():
        torch.testing.assert_close(network(image), authors_forward(state, image), atol=2e-3, rtol=0)


def test_a_missing_tensor_is_named():
    torch.save({"model_state_dict": {"ec0.0.weight": torch.zeros(32, 1, 3, 3, 3)}}, "authors")
    with pytest.raises(mbfc.MbfcError, match=r"ec1\.conv\.weight is missing"):
        networks.import_deepn4_checkpoint("authors", "model.pt")

"""The papers' networks: their sizes, shapes and limits."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from mbfc import losses, networks


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def parameter_count(module):
    return sum(parameter.numel() for parameter in module.parameters())


def test_the_defaults_have_the_published_sizes():
    assert parameter_count(networks.DeepN4Net()) == 19_328_418
    assert parameter_count(networks.S2DNets().field) == 13_394_177
    stored = networks.CosineNet().state_dict()
    assert sum(v.numel() for k, v in stored.items() if "batches" not in k) == 292_045
    assert networks.UBCNet().encoder(torch.rand(1, 1, 100, 100, 100)).shape == (1, 128, 7, 7, 7)


def biasnet_and_its_dilated_form(image, *, separable):
    """The log field of a small BiasNet, and that of the same weights run as the paper does."""
    network = networks.BiasNet(width=6, blocks=3, separable=separable).eval()
    torch.nn.init.normal_(network.head.weight)
    interleaved = network(image)
    for block in network.body:
        block.branch[0].conv.dilation = block.branch[0].conv.padding = (2, 2)
    output = network.head(network.body(network.stem(image)))
    return interleaved, F.softplus(output + network.unit).log()


@pytest.mark.parametrize("separable", [True, False])
def test_biasnet_equals_its_dilated_form(separable):
    fields = biasnet_and_its_dilated_form(torch.rand(2, 4, 12, 10), separable=separable)
    torch.testing.assert_close(*fields)


@pytest.mark.parametrize("shape", [(12, 10), (11, 10), (6, 5, 4)])
def test_biasnet_gives_the_same_field_when_its_norms_are_folded(shape):
    network = networks.BiasNet(spatial_dims=len(shape), width=6, blocks=3)
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.5)
    image = torch.rand(3, 4, *shape)
    network(image)  # Gives the norms statistics of their own.
    layer_by_layer = network.eval()(image)
    network.body.forward = None  # Without gradients, the layers must not run one by one.
    with torch.no_grad():
        torch.testing.assert_close(network(image), layer_by_layer.detach())


def test_biasnet_pads_an_odd_side_without_shifting_the_field():
    interleaved, dilated = biasnet_and_its_dilated_form(torch.rand(2, 4, 11, 9), separable=True)
    assert interleaved.shape == (2, 1, 11, 9)
    # The padding has an odd index, so it reaches no pixel whose indices are both even.
    torch.testing.assert_close(interleaved[..., ::2, ::2], dilated[..., ::2, ::2])


@pytest.mark.parametrize(
    "network",
    [
        networks.CosineNet(channels=(8, 8, 8)),
        networks.ImplicitUNet(channels=(4, 4)),
        networks.ImplicitUNet(channels=(4, 4), stem=(4,)),
    ],
    ids=["cosine", "unet", "strided"],
)
def test_implicit_networks_start_flat_and_stay_within_their_limits(network):
    image, field = torch.rand(2, 1, 32, 32), 1 + 0.2 * torch.rand(2, 1, 32, 32)
    batch = {"image": image * field, "field": field}
    for loss in (losses.ImplicitLoss(), losses.ExplicitLoss()):
        assert loss(network, batch).item() == pytest.approx(
            ((field - 1) ** 2).mean().item(), rel=1e-4
        )
    torch.nn.init.normal_(network.head.weight, std=100)
    assert network(image).abs().max().item() == pytest.approx(np.log(2), abs=1e-3)


@pytest.mark.parametrize("shape", [(32, 32), (100, 45)])
def test_the_implicit_unet_takes_any_shape(shape):
    network = networks.ImplicitUNet(channels=(2, 2, 2, 2), stem=(2, 2)).eval()
    assert network(torch.rand(1, 1, *shape)).shape[2:] == shape


@pytest.mark.parametrize("shape", [(32, 32, 32), (48, 20, 37)])
def test_deepn4_takes_any_shape(shape):
    network = networks.DeepN4Net(width=1, stride=4)
    assert network(torch.rand(1, 1, *shape)).shape[2:] == shape

"""The inferers, with stand-ins for networks."""

import pytest
import torch
from builders.random_arrays import white_noise

from mbfc import MbfcError
from mbfc.inferers import FlipInferer, MethodInferer

IMAGE = white_noise((1, 1, 6, 5, 4)).float().exp()


def test_flipping_changes_nothing_for_a_network_that_acts_on_each_voxel():
    torch.testing.assert_close(FlipInferer()(IMAGE, torch.log), IMAGE.log())


def test_flips_are_averaged_as_inverse_fields():
    log_field = torch.linspace(-1, 1, 4).expand_as(IMAGE)  # Only the last flip reverses it.
    inverse_field = (3 * (-log_field).exp() + log_field.exp()) / 4
    torch.testing.assert_close(FlipInferer()(IMAGE, lambda _: log_field), -inverse_field.log())


def test_training_on_the_input_changes_the_result_but_not_the_callers_network():
    network = torch.nn.Conv3d(1, 1, 1)
    before = FlipInferer()(IMAGE, network)

    def loss(network, batch):
        return network(batch["image"]).mean()

    trained = FlipInferer(steps=2, loss=loss, learning_rate=0.1)(IMAGE, network)
    assert trained.mean() < before.mean()
    torch.testing.assert_close(FlipInferer()(IMAGE, network), before)


@pytest.mark.parametrize("shape", [(2, 2, 8, 8, 8), (1, 1, 8, 8, 8)])
def test_a_method_needs_one_volume_with_its_foreground(shape):
    with pytest.raises(MbfcError, match="a batch of one"):
        MethodInferer("n4")(torch.ones(shape), network=None)

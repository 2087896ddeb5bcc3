"""Which examples a run draws, and the steps that the trainer takes on them."""

import pytest
import torch
from monai.data import Dataset
from monai.transforms import Compose, Randomizable, Transform

from mbfc import MbfcError
from mbfc.training import Draws, Trainer


class RandomNumber(Randomizable, Transform):
    def __call__(self, data):
        return {"image": torch.tensor([data["offset"] + self.R.rand()])}


def source(offset=0):
    """A dataset whose examples are random numbers from ``offset`` to ``offset + 1``."""
    return Dataset([{"offset": offset}], Compose([RandomNumber()]))


def numbers(draws, epoch=0):
    draws.epoch = epoch
    return [example["image"].item() for example in draws]


def test_each_epoch_and_each_seed_has_examples_of_its_own():
    drawn = []
    for seed, epoch in ((0, 0), (0, 1), (1, 0)):
        drawn += numbers(Draws([source()], 4, seed), epoch)
    assert len(set(drawn)) == 12


def test_an_example_does_not_depend_on_what_was_drawn_before():
    draws = Draws([source()], 4)
    last = draws[3]["image"].item()
    assert numbers(draws)[3] == last


def test_validation_keeps_its_examples_and_shares_none_with_training():
    validation = Draws([source()], 4, fixed=True)
    assert numbers(validation, epoch=0) == numbers(validation, epoch=1)
    assert not set(numbers(validation)) & set(numbers(Draws([source()], 4)))


def test_sources_take_turns_and_empty_ones_are_passed_over():
    draws = Draws([source(0), Dataset([]), source(10)], 4)
    assert [int(number) for number in numbers(draws)] == [0, 10, 0, 10]


def test_a_batch_keeps_only_the_maps_that_all_examples_have_in_one_shape():
    first = {"image": torch.ones(2), "uneven": torch.ones(2), "rare": torch.ones(2)}
    second = {"image": torch.zeros(2), "uneven": torch.ones(3)}
    batch = Draws.collate([first, second])
    assert {key: values.tolist() for key, values in batch.items()} == {"image": [[1, 1], [0, 0]]}


def test_images_of_two_shapes_are_refused():
    with pytest.raises(MbfcError, match="differ in shape"):
        Draws.collate([{"image": torch.ones(2)}, {"image": torch.ones(3)}])


def train_on_numbers(loss, *, epochs, steps_per_epoch):
    """Train a network of one weight, which starts at 0, by plain descent. Return that weight."""
    network = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.zeros_(network.weight)
    trainer = Trainer(
        network=network,
        loss=loss,
        val_loss=lambda network, batch: network(batch["image"]).sum(),
        sources=[source()],
        val_sources=[source()],
        optimizer=torch.optim.SGD(network.parameters(), lr=1),
        output_dir="run",
        device=torch.device("cpu"),
        epochs=epochs,
        steps_per_epoch=steps_per_epoch,
        batch_size=1,
        val_examples=1,
    )
    trainer.run()
    return network.weight.item()


def test_the_trainer_draws_anew_in_each_epoch():
    trained_on = []

    def loss(network, batch):
        trained_on.append(batch["image"].item())
        return network(batch["image"]).sum()

    train_on_numbers(loss, epochs=2, steps_per_epoch=3)
    draws = Draws([source()], 3)
    assert trained_on == numbers(draws, epoch=0) + numbers(draws, epoch=1)


def test_the_trainer_clips_gradients_warms_up_and_follows_a_cosine():
    weight = train_on_numbers(
        lambda network, _: 5 * network.weight.sum(), epochs=2, steps_per_epoch=4
    )
    rates = (1 + torch.cos(torch.pi * torch.arange(8) / 8)) / 2
    rates[0] /= 2  # The warm-up takes a quarter of the eight steps.
    assert weight == pytest.approx(-rates.sum().item(), rel=1e-5)


def test_the_trainer_leaves_out_a_step_whose_gradient_is_not_finite():
    weight = train_on_numbers(
        lambda network, _: network.weight.sum() / 0, epochs=1, steps_per_epoch=2
    )
    assert weight == 0

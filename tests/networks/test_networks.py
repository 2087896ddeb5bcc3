"""The papers' layouts, the losses, and the joining of slices and windows."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import coordinates, phantom, small_head
from monai.data import MetaTensor
from monai.inferers import SliceInferer
from monai.transforms import Compose

import mbfc
from mbfc import losses, networks
from mbfc.losses.s2dnets import closed_form_targets, distance_from_polished
from mbfc.losses.ubc import soft_entropy
from mbfc.methods import create_method

AUTHORS_SHAPES = {
    **{"ec0": (32, 1, 3), "ec1": (64, 32, 3), "ec2": (64, 64, 3), "ec3": (128, 64, 3)},
    **{"ec4": (128, 128, 3), "ec5": (256, 128, 3), "ec6": (256, 256, 3), "ec7": (512, 256, 3)},
    **{"dc9": (512, 512, 2), "dc8": (768, 256, 3), "dc7": (256, 256, 3), "dc6": (256, 256, 2)},
    **{"dc5": (384, 128, 3), "dc4": (128, 128, 3), "dc3": (128, 128, 2), "dc2": (192, 64, 3)},
    **{"dc1": (64, 64, 3), "dc0": (64, 1, 1)},
}


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def count(module):
    return sum(parameter.numel() for parameter in module.parameters())


def authors_forward(state, x):
    def layers(x, *names):
        for name in names:
            weight = state[f"{name}.0.weight"]
            side = weight.shape[-1]
            convolve = F.conv3d if name[0] == "e" else F.conv_transpose3d
            x = F.leaky_relu(
                F.instance_norm(convolve(x, weight, None, 1 + (side == 2), int(side == 3)))
            )
        return x

    skips = []
    for level in range(3):
        skips.append(layers(x, f"ec{2 * level}", f"ec{2 * level + 1}"))
        x = F.max_pool3d(skips[-1], 2)
    x = F.conv3d(layers(x, "ec6", "ec7"), state["el.weight"], state["el.bias"])
    for top in (9, 6, 3):
        x = layers(
            torch.cat([layers(x, f"dc{top}"), skips.pop()], 1), f"dc{top - 1}", f"dc{top - 2}"
        )
    return F.conv_transpose3d(layers(x, "dc0"), state["dl.weight"], state["dl.bias"])


def test_the_authors_deepn4_checkpoint_imports_and_gives_their_output():
    state = {f"{k}.0.weight": torch.randn(a, b, s, s, s) for k, (a, b, s) in AUTHORS_SHAPES.items()}
    state |= {"el.weight": torch.randn(512, 512, 1, 1, 1), "el.bias": torch.randn(512)}
    state |= {"dl.weight": torch.randn(1, 1, 1, 1, 1), "dl.bias": torch.randn(1)}
    torch.save({"model_state_dict": state, "optimizer_state_dict": {}}, "authors")
    networks.import_deepn4_checkpoint("authors", "model.pt")
    network, image = networks.DeepN4Net().eval(), torch.rand(1, 1, 16, 16, 24)
    mbfc.bundles.load_weights(network, "model.pt")
    assert count(network) == 19_328_418
    with torch.no_grad():
        torch.testing.assert_close(network(image), authors_forward(state, image), atol=2e-3, rtol=0)
    del state["dc4.0.weight"]
    torch.save({"model_state_dict": state}, "authors")
    with pytest.raises(mbfc.MbfcError, match=r"dc4\.conv\.weight is missing"):
        networks.import_deepn4_checkpoint("authors", "other.pt")


def test_the_defaults_have_the_published_sizes():
    assert count(networks.S2DNets().field) == 13_394_177
    stored = networks.CosineNet().state_dict()
    assert sum(v.numel() for k, v in stored.items() if "batches" not in k) == 292_045
    assert networks.UBCNet().encoder(torch.rand(1, 1, 100, 100, 100)).shape == (1, 128, 7, 7, 7)


@pytest.mark.parametrize("separable", [True, False])
def test_biasnet_equals_its_dilated_form(separable):
    network, image = (
        networks.BiasNet(width=6, blocks=3, separable=separable).eval(),
        torch.rand(2, 4, 12, 10),
    )
    torch.nn.init.normal_(network.head.weight)
    interleaved = network(image)
    assert network(image[..., 1:, 1:]).shape == (2, 1, 11, 9)
    for block in network.body:
        block.branch[0].conv.dilation = block.branch[0].conv.padding = (2, 2)
    dilated = F.softplus(network.head(network.body(network.stem(image))) + network.unit).log()
    torch.testing.assert_close(interleaved, dilated)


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


def test_the_entropy_is_that_of_a_gaussian_kernel_one_bin_wide():
    values = 0.5 + 0.02 * torch.randn(3000)
    density = (-0.5 * (199 * values[:, None] - torch.arange(200)) ** 2).exp().sum(0)
    expected = torch.special.entr(density / density.sum()).sum()
    assert soft_entropy(values, torch.tensor(1.0)).item() == pytest.approx(
        expected.item(), abs=1e-3
    )


def test_the_truth_is_a_fixed_point_of_s2dnets_targets():
    labels, field = (
        torch.tensor(v[..., 16])[None, None] for v in (phantom().labels, phantom().field)
    )
    shares = F.one_hot(labels[:, 0].long()).movedim(-1, 1).double()
    best_field, best_shares = closed_form_targets(
        0.3 * labels * field, (labels > 0).double(), field, shares, 2
    )
    assert (best_field / field - 1)[labels > 0].abs().max() < 0.02
    assert (best_shares - shares).abs().max() < 0.01


def test_the_polished_target_pulls_a_slices_field_to_the_truth_at_any_factor():
    labels, field = (
        torch.tensor(v[..., 16]).float()[None, None] for v in (phantom().labels, phantom().field)
    )
    mask, truth = (labels > 0).float(), field.log()
    image = 0.3 * (4 - labels) * mask * field  # Every tissue holds one of the starting quantiles.
    tilted = (truth + torch.linspace(-0.1, 0.1, truth.shape[-1])).requires_grad_()
    distance = distance_from_polished(image, mask, tilted)
    assert distance > 2 * distance_from_polished(image, mask, truth)
    torch.testing.assert_close(distance_from_polished(image, mask, tilted - 1), distance)
    distance.backward()
    assert F.cosine_similarity(tilted.grad.flatten(), (mask * (tilted - truth)).flatten(), 0) > 0.5
    assert distance_from_polished(0 * image, 0 * mask, truth) == 0


@pytest.mark.parametrize(("stride", "spans", "most"), [(3, 7, 2e-3), (1, 0, 1e-2)])
def test_tying_recovers_a_3d_field_from_slices_with_free_factors(stride, spans, most):
    x, y, z = (torch.tensor(v).float() for v in coordinates((24, 24, 24)))
    truth, inside = 0.2 * x - 0.1 * y + 0.3 * z, x**2 + y**2 + z**2 < 0.8

    def network(slices):
        return slices.clamp(min=1e-3).log() + torch.randn(len(slices), 1, 1, 1)

    data = {"image": (truth.exp() * inside)[None], "foreground": inside[None].float()}
    data = mbfc.transforms.CutSlicesd("image", stride=stride)(data)
    data["pred"] = SliceInferer(0, (24, 24), 4)(data["image"][None], network)[0]
    tied = mbfc.transforms.TieSlicesd("pred", stride=stride, spans=spans)(data)["pred"][None]
    assert (tied[0, 0] - truth)[inside].std() < most


def test_slices_with_gaps_between_them_need_a_spline():
    with pytest.raises(mbfc.MbfcError, match="Set stride to 1"):
        mbfc.transforms.TieSlicesd("pred", stride=2, spans=0)


@pytest.mark.parametrize(
    ("name", "option", "value"), [("ubc", "contrast", "t2w"), ("implicit", "training", "explicit")]
)
def test_a_second_model_has_its_own_weights(name, option, value):
    image = small_head()[0]
    second = mbfc.correct(image, name, **{option: value})
    weights = create_method(name, {option: value}).weights_file
    assert weights.name == f"model_{value}.pt"
    assert not np.allclose(second.field, mbfc.correct(image, name).field, atol=1e-3)
    with pytest.raises(mbfc.MbfcError, match=f"{option} must be"):
        create_method(name, {option: "other"})


def test_biasnets_windows_leave_no_seams():
    parts = create_method("biasnet", {"dims": 3}).pipeline("cpu")
    image = torch.tensor(small_head()[0][:, 6:54, 2:50])
    inputs = Compose(parts.preprocessing.transforms[-2:])({"image": image[None]})["image"][None]
    gap = (parts.inferer(inputs, parts.network) - parts.network(inputs))[0, 0]
    assert gap[image > image.mean()].std() < 0.01
    assert mbfc.correct(image, "biasnet", dims=3).strength > 0.05


def test_deepn4s_windows_leave_no_seam_in_a_long_scan():
    parts = create_method("deepn4", {}).pipeline("cpu")
    image, affine = small_head()
    scan = MetaTensor(F.pad(torch.tensor(image), (0, 24))[None], affine)
    inputs = Compose(parts.preprocessing.transforms[-2:])({"image": scan})["image"][None]
    assert inputs.shape[-1] > parts.inferer.roi_size
    gap = parts.inferer(inputs, parts.network) - parts.network(inputs)
    assert gap[inputs > inputs.mean()].std() < 0.02


@pytest.mark.parametrize("shape", [(6, 20), (19, 23)])
def test_levelled_windows_agree_whatever_constant_each_has(shape):
    image = torch.linspace(1, 2, shape[0] * shape[1]).reshape(1, 1, *shape).requires_grad_()
    found = mbfc.inferers.LevelledWindowInferer(8)(image, lambda window: window - window.mean())
    assert (found - image).std() < 1e-5
    (found[..., -1, -1] - found[..., 0, 0]).sum().backward()
    assert image.grad[0, 0, [0, -1], [0, -1]].tolist() == pytest.approx([-1, 1], abs=1e-3)


@pytest.mark.parametrize("shape", [(32, 32, 32), (48, 20, 37)])
def test_deepn4_takes_any_shape(shape):
    network = networks.DeepN4Net(width=1, stride=4)
    assert network(torch.rand(1, 1, *shape)).shape[2:] == shape


def test_deepn4s_variants_and_ubcs_test_time_steps_act_without_touching_the_weights():
    def field(name, **options):
        return mbfc.correct(small_head()[0], name, **options).field

    plain = field("ubc")
    variants = [field("deepn4", smoothing=mode) for mode in ("none", "gaussian", "bspline")]
    for first, second in [
        variants[:2],
        variants[1:],
        (plain, field("ubc", flips=False)),
        (plain, field("ubc", steps=2)),
        (field("ubc", steps=1), field("ubc", steps=1, step_rate=2e-4)),
    ]:
        assert 1e-5 < np.log(first / second)[small_head()[0] > 300].std() < 0.15
    np.testing.assert_array_equal(field("ubc"), plain)

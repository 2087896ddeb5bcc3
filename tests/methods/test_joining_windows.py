"""Joining the fields of slices and windows into one."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import coordinates, small_head
from monai.data import MetaTensor
from monai.inferers import SliceInferer
from monai.transforms import Compose

import mbfc
from mbfc.correction.prepare import prepare_volume
from mbfc.methods import create_method


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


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


def test_leaving_out_the_slices_that_miss_the_object_changes_no_field():
    x, y, z = (torch.tensor(v).float() for v in coordinates((24, 24, 24)))
    inside = (x - 0.3) ** 2 + y**2 + z**2 < 0.3
    image = (0.2 * x + 0.3 * z).exp() * inside + 0.05 * torch.rand(24, 24, 24)
    cube = {"image": image[None], "foreground": inside[None].float()}

    def field_and_slices_seen(inferer, mask_key):
        seen = []

        def network(slices):
            seen.extend(slices)
            return (slices + 0.1).log() + 1

        data = mbfc.transforms.CutSlicesd("image", mask_key=mask_key)(cube)
        data["pred"] = inferer(0, (24, 24), 2)(data["image"][None], network)[0]
        return mbfc.transforms.TieSlicesd("pred")(data)["pred"], len(seen)

    from_all, all_slices = field_and_slices_seen(SliceInferer, None)
    from_some, some_slices = field_and_slices_seen(mbfc.inferers.SparseSliceInferer, "foreground")
    torch.testing.assert_close(from_some, from_all)
    assert some_slices < 0.6 * all_slices


@pytest.mark.parametrize(("overrides", "blanks"), [({}, True), ({"field_spans": 0}, False)])
def test_biasnet_passes_over_slices_only_if_a_spline_takes_their_place(overrides, blanks):
    sizes = {"grid_size": 16, "slice_stride": 1}
    pipeline = create_method("biasnet", {}).pipeline("cpu", **sizes, **overrides)
    image = F.pad(1 + torch.rand(16, 16, 16), [8] * 6, value=0.01)
    volume = prepare_volume(image, np.diag([6.0, 6.0, 6.0, 1.0]), None).as_tensors()
    seen = []
    with pipeline.network.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs[0])):
        pipeline.run(volume, "pred")
    assert (len(seen) < 3 * 16) == blanks


def test_the_sparse_inferer_refuses_a_network_with_several_outputs():
    inferer = mbfc.inferers.SparseSliceInferer(roi_size=(4, 4))
    with pytest.raises(mbfc.MbfcError, match="Use SliceInferer"):
        inferer(torch.ones(1, 2, 3, 4, 4), lambda slices: slices)


def test_cutting_refuses_a_mask_on_another_grid():
    data = {"image": torch.ones(1, 8, 8, 8), "mask": torch.ones(1, 9, 9, 9)}
    with pytest.raises(mbfc.MbfcError, match="Give ResampleToCubed the mask too"):
        mbfc.transforms.CutSlicesd("image", mask_key="mask")(data)


def test_slices_with_gaps_between_them_need_a_spline():
    with pytest.raises(mbfc.MbfcError, match="Set stride to 1"):
        mbfc.transforms.TieSlicesd("pred", stride=2, spans=0)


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

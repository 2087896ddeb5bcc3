"""Correction as a layer."""

import copy
import json
import pickle
import shutil

import numpy as np
import onnxruntime
import pytest
import torch
from builders.bundles import SMALL_GRID, copy_bundle, edit_config
from helpers import assert_same, small_head
from monai.data import MetaTensor, list_data_collate

import mbfc
from mbfc.methods import METHODS
from mbfc.networks import BiasCorrection

SPACING = (8.0, 8.0, 8.0)


def head():
    """The generated head at 8 mm."""
    return torch.from_numpy(small_head()[0][::2, ::2, ::2].copy()).float()


def two_heads():
    ramp = torch.linspace(0.7, 1.3, head().shape[1])[:, None]
    return torch.stack([head(), 3 * ramp * head().flip(0)])[:, None]


def quick(name):
    """A method's name, or for a network on slices a copy of its bundle that cuts fewer of them."""
    on_slices = name in ("implicit", "s2dnets", "biasnet")
    return str(copy_bundle(name, **SMALL_GRID)) if on_slices else name


@pytest.mark.parametrize("name", METHODS)
def test_it_gives_the_voxels_of_correct_in_either_mode(name):
    name = quick(name)
    layer, scans = BiasCorrection(name, spacing=SPACING).train(), two_heads()
    corrected, field = layer(scans, return_field=True)
    expected = mbfc.correct(scans[1, 0], name, spacing=SPACING)
    assert_same(corrected[1, 0], expected.corrected, 1e-4)
    assert_same(field[1, 0], expected.field, 1e-4)
    assert not any(parameter.requires_grad for parameter in layer.parameters())


def test_it_takes_options_a_mask_and_a_users_bundle():
    folder, scans = copy_bundle("deepn4", **SMALL_GRID), two_heads()
    mask = scans > 0.5 * scans.mean()
    mask[:, :, :8] = False
    corrected = BiasCorrection(folder, spacing=SPACING, smoothing="none")(scans, mask)
    expected = mbfc.correct(scans[1, 0], folder, spacing=SPACING, smoothing="none", mask=mask[1, 0])
    assert_same(corrected[1, 0], expected.corrected, 1e-4)


def test_channels_share_a_field_unless_each_is_to_have_its_own():
    stacked = two_heads().transpose(0, 1)
    shared = mbfc.correct(stacked[0], "n4", spacing=SPACING, channel_first=True).corrected
    assert_same(BiasCorrection("n4", spacing=SPACING)(stacked)[0], shared)
    separate = BiasCorrection("n4", spacing=SPACING, channel_wise=True)(stacked)
    assert_same(separate[0, 1], mbfc.correct(stacked[0, 1], "n4", spacing=SPACING).corrected)


def test_each_scan_of_a_batch_of_metatensors_keeps_its_own_affine():
    affines = [torch.diag(torch.tensor(sizes)) for sizes in ([8, 8, 8, 1.0], [-7, 9, 8, 1.0])]
    scans = list(map(MetaTensor, two_heads(), affines))
    corrected = BiasCorrection("deepn4")(list_data_collate(scans))[1]
    assert_same(corrected, mbfc.correct(scans[1], "deepn4").corrected, 1e-4)
    assert_same(corrected.affine, affines[1])
    with_spacing = BiasCorrection("deepn4", spacing=(7, 9, 8))(list_data_collate(scans[1:]))
    assert_same(with_spacing[0], corrected)


def test_a_missing_modality_can_be_kept():
    stacked = torch.stack([head(), 0 * head()])[None]
    layer = BiasCorrection("n4", spacing=SPACING, channel_wise=True, on_blank="keep")
    assert_same(layer(stacked)[0, 0], mbfc.correct(head(), "n4", spacing=SPACING).corrected)
    assert not layer(stacked)[0, 1].any()


@pytest.mark.parametrize("name", [name for name in METHODS if name != "n4"])
def test_training_moves_its_own_weights_which_a_state_dict_keeps(name):
    name = quick(name)
    layer, scans = BiasCorrection(name, spacing=SPACING, trainable=True), two_heads()[:1]
    before = layer(scans)
    before[before > before.mean()].std().backward()
    torch.optim.Adam(layer.parameters(), 1e-3).step()

    restored = BiasCorrection(name, spacing=SPACING)
    assert_same(restored(scans), before.detach(), 1e-3)  # The shipped weights are untouched.
    restored.load_state_dict(layer.state_dict())
    with torch.no_grad():
        after = layer(scans)
    assert_same(restored(scans), after, 1e-4)
    assert not torch.allclose(after, before, rtol=1e-4)


def test_the_gradient_of_a_scan_is_that_of_finite_differences():
    layer = BiasCorrection(copy_bundle("deepn4", **SMALL_GRID), spacing=SPACING)
    scans = two_heads()[:1]
    ramp = torch.linspace(-1, 1, scans.shape[-1])

    def tilt_of_field(tilt):
        _, field = layer(scans * (1 + tilt * ramp), return_field=True)
        return (field.log() * ramp * scans).sum() / scans.sum()

    tilt = torch.zeros((), requires_grad=True)
    tilt_of_field(tilt).backward()
    step = 1e-4  # Longer steps cross the kinks where voxels are clipped at the percentile.
    slope = (tilt_of_field(step) - tilt_of_field(-step)) / (2 * step)
    assert tilt.grad.item() == pytest.approx(slope.item(), rel=0.03)


def test_slices_keep_no_activations_for_the_backward_pass():
    layer = BiasCorrection(quick("biasnet"), spacing=SPACING, trainable=True)
    channels_kept = []

    def note(tensor):
        channels_kept.append(tensor.shape[1] if tensor.ndim == 4 else 0)
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        layer(two_heads()[:1])
    assert channels_kept
    assert 64 not in channels_kept  # The width of BiasNet.


@pytest.mark.parametrize("name", ["pairfit", "ubc"])
def test_it_can_be_pickled_needs_no_files_and_ignores_autocast(name):
    layer, scans = BiasCorrection(copy_bundle(name), spacing=SPACING), two_heads()[:1]
    shutil.rmtree("mine")
    twin = pickle.loads(pickle.dumps(copy.deepcopy(layer)))
    with torch.autocast("cpu"):
        corrected = twin(scans.requires_grad_())
    assert_same(corrected.detach(), layer(scans.detach()), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["deepn4", "ubc"])
def test_the_whole_layer_exports_to_onnx(name):
    layer = BiasCorrection(name, spacing=SPACING).eval()
    scans = two_heads()[1:]
    scans[0, 0, 0, 0, :2] = torch.tensor([-5.0, torch.nan])
    torch.onnx.export(layer, (torch.zeros_like(scans),), "layer.onnx")
    session = onnxruntime.InferenceSession("layer.onnx")
    (exported,) = session.run(None, {"scans": scans.numpy()})
    with pytest.warns(mbfc.MbfcWarning, match="scan 0 of the batch: 2 voxels are negative"):
        np.testing.assert_allclose(exported, layer(scans), rtol=1e-3)


def test_a_method_that_fits_each_scan_is_not_exported():
    with pytest.raises(mbfc.MbfcError, match="each scan cannot be exported"):
        torch.export.export(BiasCorrection("n4", spacing=SPACING), (two_heads(),))


def test_a_bundle_whose_steps_leave_torch_is_not_exported():
    config = copy_bundle("deepn4", **SMALL_GRID) / "configs/inference.json"
    steps = json.loads(config.read_text())["postprocessing"]
    step = {"_target_": "Lambdad", "keys": "pred", "func": "$lambda x: x * float(x.std())"}
    steps["transforms"].insert(0, step)
    edit_config(config, postprocessing=steps)
    with pytest.raises(mbfc.MbfcError, match="not all tensor operations"):
        torch.export.export(BiasCorrection("mine", spacing=SPACING), (two_heads()[:1],))


@pytest.mark.parametrize(
    ("attempt", "saying"),
    [
        (lambda: BiasCorrection("n4", trainable=True), "no weights to train"),
        (lambda: BiasCorrection("ubc", trainable=True, steps=2), "Leave out steps or trainable"),
        (lambda: torch.jit.trace(BiasCorrection("n4"), two_heads()), "tracing would freeze"),
        (lambda: BiasCorrection("n4")(two_heads(), two_heads() / 1e4), "probability map"),
        (lambda: BiasCorrection("pairfit").double()(two_heads()), "works in float32"),
        (lambda: BiasCorrection("n4", spacing=(1, 1)), "each of three axes"),
        (lambda: BiasCorrection("n4")(torch.ones(1, 8, 8, 8)), r"\(B, C, I, J, K\)"),
        (lambda: BiasCorrection("n4")(torch.zeros(1, 1, 8, 8, 8)), "scan 0 .* is blank"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_reason(attempt, saying):
    with pytest.raises(mbfc.MbfcError, match=saying):
        attempt()

"""One code for arrays and tensors, whole volumes and slabs, and weights read without torch."""

import pickle
import zipfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import ROOT, assert_same, error, load, phantom, refuses, save, succeeds
from hypothesis import given
from hypothesis import strategies as st
from numpy.random import RandomState

import mbfc
from mbfc.backend import arrays
from mbfc.backend.weight_arrays import read_arrays
from mbfc.methods import create_method
from mbfc.methods.pairfit.learnt.parameters import Parameters
from mbfc.numerics.grids import Grid
from mbfc.numerics.separable import Separable, marginals

P = phantom((40, 34, 28))
FIRST = str(ROOT / "bundles/pairfit/models/model_v1.pt")
shapes = st.tuples(*[st.integers(1, 20)] * 3)
seeds = st.integers(0, 2**16)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "n4"}, {"checkpoint": FIRST}, {"slice_gains": True}, {"mask": P.labels > 1}],
    ids=["pairfit", "n4", "first weights", "slice gains", "mask"],
)
@pytest.mark.parametrize("cut", [np.s_[...], np.s_[..., 12:17]], ids=["whole", "slab"])
def test_a_tensor_with_gradients_gets_the_field_of_an_array(options, cut):
    options = {key: value[cut] if key == "mask" else value for key, value in options.items()}
    image = torch.tensor(P.image[cut], requires_grad=True)
    found = mbfc.correct(image, **options).field
    assert_same(found.detach(), mbfc.correct(P.image[cut], **options).field, 5e-4)
    found.std().backward()
    assert image.grad.isfinite().all()
    assert image.grad.any()


@pytest.mark.parametrize("masked", [False, True])
def test_the_size_of_a_slab_changes_nothing(method, masked, monkeypatch):
    image, options = P.image.copy(), {"weights": P.labels / 3} if masked else {}
    image[5, 17, 14], image[30, 17, 14] = np.nan, -3
    whole = mbfc.correct(image, method, **options)
    monkeypatch.setattr(arrays, "_SLAB", 1)
    parts = mbfc.correct(image, method, **options)
    assert_same(parts.field, whole.field, 2e-4)
    assert parts.strength == pytest.approx(whole.strength, rel=1e-3)
    assert parts.warnings == whole.warnings
    assert "2 voxels" in parts.warnings[0]


@pytest.mark.slow
def test_a_large_volume_is_corrected(method):
    image, truth = (
        v.repeat(5, 0).repeat(5, 1).repeat(6, 2) for v in (P.image, P.field.astype("f"))
    )
    assert error(mbfc.correct(image, method).field, truth, image > 0) < 0.02


@pytest.mark.parametrize("name", ["series.nii", "series.nii.gz"])
def test_a_scaled_series_is_read_and_divided_volume_by_volume(name, monkeypatch):
    monkeypatch.setattr("mbfc.io.voxels._VOXELS_PER_PART", 2 * P.image.size)
    series = nib.Nifti1Image(P.image[..., None] * np.arange(1, 6, dtype="f4"), np.eye(4))
    series.set_data_dtype("int16")
    nib.save(series, name)
    succeeds("correct", name, "-o", "out.nii", "--field", "field.nii", "--method", "n4")
    np.testing.assert_allclose(
        load("out.nii") * load("field.nii")[..., None], load(name), rtol=1e-5, atol=1e-3
    )


def test_results_do_not_share_memory_with_the_input_or_run_backwards(method):
    image = nib.Nifti1Image(P.image, np.diag([-1.0, 1, -1, 1]))
    for result in (mbfc.correct(image, method), mbfc.correct(P.image[::-1], method)):
        for values in (result.corrected, result.field, result.mask):
            values = np.asarray(getattr(values, "dataobj", values))
            assert torch.from_numpy(values).shape == P.image.shape
            assert not np.shares_memory(values, image.dataobj)
    np.testing.assert_array_equal(image.dataobj, P.image)


@given(shapes, shapes, seeds)
def test_sampling_in_slabs_is_sampling(shape, size, seed):
    values, grid = RandomState(seed).rand(*shape), Grid.stretched(shape, size)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arrays, "_SLAB", 1)
        found = grid.sample_slabs(values, lambda rows: [values[rows], values[rows] > 0.5])
    np.testing.assert_allclose(found, grid.sample(np.stack([values, values > 0.5])), atol=1e-12)
    for axis, sums in enumerate(marginals(values > 0.5)):
        np.testing.assert_array_equal(sums, (values > 0.5).sum(tuple({0, 1, 2} - {axis})))


@given(shapes, st.permutations(range(3)), st.sets(st.integers(0, 2)), seeds)
def test_a_separable_field_turns_and_adds_as_its_voxels_do(shape, order, flips, seed):
    rng = RandomState(seed)
    field = Separable(
        rng.rand(2, 3, 4),
        [rng.dirichlet([1] * k, n) for k, n in zip((2, 3, 4), shape, strict=True)],
    )
    dense, profile = field.dense(), rng.rand(shape[1])
    assert_same(field[1:], dense[1:])
    assert_same(
        field.rearranged(order, flips).dense(), np.flip(dense, tuple(flips)).transpose(order)
    )
    assert_same(field.plus(profile, 1).dense(), dense + profile[:, None])


@given(st.integers(1, 150), seeds)
def test_cholesky_solves(size, seed):
    root, right = (RandomState(seed).standard_normal(s) for s in ((size, size + 5), size))
    for kind in (np.asarray, torch.from_numpy):
        solved = arrays.Cholesky(kind(root @ root.T)).solve(kind(right))
        np.testing.assert_allclose(root @ root.T @ np.asarray(solved), right, atol=1e-8)


def test_weights_are_read_as_torch_reads_them():
    base = torch.arange(24.0).view(4, 6)
    state = {
        "view": base[1:, ::2].T,
        "double": base.double(),
        "scalar": torch.tensor(2),
        "parameter": torch.nn.Parameter(base),
    }
    torch.save(state, "a.pt")
    found = read_arrays("a.pt")
    assert list(found) == list(state)
    for name, values in state.items():
        np.testing.assert_array_equal(found[name], values.detach().numpy(), strict=True)


def test_the_fit_runs_the_perceptrons_that_are_exported():
    network, features = create_method("pairfit", {}).network("cpu"), torch.randn(26, 3, 4, 5)
    found = Parameters.of(network).stages()[-1].run("cells", features.numpy())
    np.testing.assert_allclose(found, network(features[None])[0], atol=1e-4)


def test_code_in_a_file_of_weights_does_not_run(scan):
    class Touch:
        def __reduce__(self):
            return Path.touch, (Path("ran"),)

    with zipfile.ZipFile("bad.pt", "w") as archive:
        archive.writestr("bad/data.pkl", pickle.dumps({"weights": Touch()}))
    refuses("correct", scan, "-o", "o.nii", "-O", "checkpoint=bad.pt", saying="more than tensors")


def test_another_networks_weights_are_refused(scan):
    other = f"checkpoint={ROOT}/bundles/implicit/models/model.pt"
    refuses("correct", scan, "-o", "o.nii", "-O", other, saying=["model.pt", "do not match"])


def test_a_sidecar_from_before_the_options_existed_is_up_to_date(scan):
    save("in/a.nii", P.image)
    succeeds("correct", "in", "-o", "out", "-O", f"checkpoint={FIRST}")
    (sidecar,) = Path("out").glob("*.json")
    assert "stiffness" not in sidecar.read_text()
    assert "1 corrected" in succeeds(
        "correct", "in", "-o", "out", "-O", f"checkpoint={FIRST}", "-O", "stiffness=2"
    )
    assert '"stiffness": 2' in sidecar.read_text()

"""The TorchIO transform, in real subjects and loaders."""

import inspect
import sys
from importlib import import_module

import nibabel as nib
import numpy as np
import pytest
import torch
import torchio as tio
from helpers import AFFINE, SMALL, assert_same, quick_field, save, turned

import mbfc
from mbfc.interfaces.torchio import CorrectBiasField

N4 = {"method": "n4", "options": {"iterations": [5]}}
STRONG = (SMALL.clean * SMALL.field**3).astype(np.float32)


def scalar(*channels, affine=AFFINE):
    return tio.ScalarImage(tensor=np.stack(channels), affine=affine)


def labels(values=SMALL.labels, affine=AFFINE):
    return tio.LabelMap(tensor=values[None].astype(np.uint8), affine=affine)


def test_the_arguments_are_those_that_are_promised():
    """Add to these freely. What is here may never be removed or renamed."""
    assert list(inspect.signature(CorrectBiasField).parameters) == [
        *("method", "mask_key", "weights_key", "channel_wise", "share_field", "options", "kwargs")
    ]


def test_scans_are_corrected_as_files_are_and_all_else_is_left_alone(method):
    affine = turned(np.diag([-3.0, 4, 7, 1]))
    save("t1.nii", SMALL.image.astype(np.int16), affine)
    others = {"seg": labels(affine=affine), "ct": scalar(STRONG, affine=affine)}
    subject = tio.Subject(t1=tio.ScalarImage("t1.nii"), age=40, **others)
    result = CorrectBiasField(method, exclude=["ct"])(subject)
    assert_same(result.t1.data[0], mbfc.correct("t1.nii", method).corrected.dataobj, 1e-4)
    assert (type(result.t1.data), result.t1.data.dtype) == (torch.Tensor, torch.float32)
    assert_same(result.t1.affine, subject.t1.affine)
    assert (result.age, result.seg.data.dtype) == (40, torch.uint8)
    assert all(torch.equal(result[key].data, image.data) for key, image in others.items())
    assert np.array_equal(subject.t1.data[0], SMALL.image.astype(np.int16))


@pytest.mark.parametrize("kind", ["mask", "weights"])
def test_a_mask_or_weights_limit_the_fit_and_are_not_corrected(kind):
    where = np.float32(SMALL.labels > 1 if kind == "mask" else SMALL.labels / 3 * SMALL.field / 2)
    subject = tio.Subject(t1=scalar(SMALL.image), where=scalar(where))
    result = CorrectBiasField(**{f"{kind}_key": "where"}, **N4)(subject)
    expected = mbfc.correct(
        nib.Nifti1Image(SMALL.image, AFFINE), "n4", iterations=[5], **{kind: where}
    )
    assert_same(result.t1.data[0], expected.corrected.dataobj)
    assert np.array_equal(result.where.data[0], where)


def ratio_is_kept(first, second):
    """Say whether the results for the two phantoms were divided by one field."""
    return np.allclose(first.numpy() * STRONG, second.numpy() * SMALL.image, rtol=1e-4)


def test_channels_share_a_field_unless_told_otherwise():
    series = scalar(SMALL.image, STRONG)
    assert ratio_is_kept(*CorrectBiasField(**N4)(series).data)
    assert not ratio_is_kept(*CorrectBiasField(channel_wise=True, **N4)(series).data)


@pytest.mark.parametrize(
    ("tags", "share_field", "shared"),
    [(("x", "y"), False, False), (("x", "y"), True, True), (("e1", "e2"), False, True)],
)
def test_images_share_a_field_as_echoes_or_on_request(tags, share_field, shared):
    first = tio.ScalarImage(save(f"scan_{tags[0]}.nii", SMALL.image))
    second = tio.ScalarImage(save(f"scan_{tags[1]}.nii", STRONG))
    result = CorrectBiasField(share_field=share_field, **N4)(tio.Subject(a=first, b=second))
    assert ratio_is_kept(result.a.data, result.b.data) == shared


def test_the_history_replays_it():
    subject = tio.Subject(t1=scalar(SMALL.image), seg=labels(SMALL.labels > 1))
    result = tio.Compose([CorrectBiasField(mask_key="seg", **N4), tio.ZNormalization()])(subject)
    assert torch.equal(result.get_composed_history()(subject).t1.data, result.t1.data)


def test_slices_and_voxels_that_are_not_finite_work(method):
    image = SMALL.image.copy()
    image[12, 10, 8], image[11, 10, 8], image[10, 10, 8] = np.nan, np.inf, -np.inf
    for values in (image, image[..., 8:9]):
        with pytest.warns(mbfc.MbfcWarning):
            result = CorrectBiasField(method)(scalar(values)).data[0]
        assert np.array_equal(result.isfinite(), np.isfinite(values))


@pytest.mark.slow
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_it_works_in_a_loader_with_workers(start):
    images = [SMALL.image, STRONG]
    subjects = [tio.Subject(t1=scalar(image), seg=labels()) for image in images]
    loader = tio.SubjectsLoader(
        tio.SubjectsDataset(subjects, CorrectBiasField(**N4)),
        num_workers=2 if start == "fork" else 1,
        multiprocessing_context=start,
        timeout=200,
    )
    for batch, image in zip(loader, images, strict=True):
        assert_same(batch["t1"][tio.DATA][0, 0], image / quick_field(image))
        assert np.array_equal(batch["seg"][tio.DATA][0, 0], SMALL.labels)


def test_wrong_options_and_keys_are_refused_with_the_reason():
    subject = tio.Subject(t1=scalar(SMALL.image), seg=labels())
    with pytest.raises(mbfc.MbfcError, match="no option 'speed'"):
        CorrectBiasField(options={"speed": 1})
    with pytest.raises(mbfc.MbfcError, match="exclude each other"):
        CorrectBiasField(share_field=True, channel_wise=True)
    with pytest.raises(mbfc.MbfcError, match=r"no image 'brain'. Set mask_key to one of t1, seg"):
        CorrectBiasField(mask_key="brain")(subject)
    with pytest.raises(mbfc.MbfcError, match=r"on t1: .*normalis"):
        CorrectBiasField()(tio.ZNormalization()(subject))
    with pytest.raises(mbfc.MbfcError, match=r"a_ph.nii: .*phase"):
        CorrectBiasField()(tio.ScalarImage(save("a_ph.nii", SMALL.image)))


@pytest.mark.parametrize("version", [None, "2.0.0"])
def test_without_torchio_1_the_import_says_what_to_install(version, monkeypatch):
    monkeypatch.setattr(tio, "__version__", version)
    monkeypatch.setitem(sys.modules, "torchio", version and tio)
    monkeypatch.delitem(sys.modules, "mbfc.interfaces.torchio")
    with pytest.raises(ImportError, match="pip install 'torchio"):
        import_module("mbfc.interfaces.torchio")

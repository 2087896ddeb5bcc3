"""What a viewer does with the server, through MONAI Label's own client."""

from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from builders.bundles import SMALL_GRID, copy_bundle
from builders.label_server import label_server
from helpers import assert_same, load, need, save, small_head, wait_until

import mbfc

pytestmark = pytest.mark.slow
FROM_SLICER = {"result_extension": ".nrrd", "result_dtype": "uint8"}  # It adds these to requests.
FROM_OHIF = {"result_dtype": "uint16", "result_compress": False, "restore_label_idx": False}


@pytest.fixture(scope="module")
def top(tmp_path_factory):
    return tmp_path_factory.mktemp("viewer")


@pytest.fixture(scope="module")
def bundle(top):
    """A copy of DeepN4 that works on a small grid, and so gives other voxels."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(top)
        return top / copy_bundle("deepn4", **SMALL_GRID, mixed_precision=False)


@pytest.fixture(scope="module")
def server(top, bundle):
    need(find_spec("monailabel"), "MONAI Label")
    image, affine = small_head()
    save(top / "studies/head.nii.gz", image, affine)
    save(top / "studies/other.nii.gz", image[::-1], affine)
    save(top / "studies/gre_ph.nii.gz", image, affine)  # No method can correct a phase image.
    save(top / "studies/other_mask.nii.gz", image[::-1] > image.mean(), affine)
    (top / "studies/other.bval").write_text("0\n")
    with label_server(top / "studies", "--bundle", bundle) as running:
        yield running


@pytest.fixture
def client(server):
    from monailabel.client import MONAILabelClient

    return MONAILabelClient(f"http://127.0.0.1:{server.port}", tmpdir=str(Path.cwd()))


def test_a_viewer_finds_a_segmentation_task_whose_classes_follow_the_brightness(server, client):
    task = client.info()["models"]["tissues"]
    assert (task["type"], sorted(task["labels"].values())) == ("segmentation", [1, 2, 3])

    path, _ = client.infer("tissues", "head", dict(FROM_SLICER))
    classes = sitk.GetArrayFromImage(sitk.ReadImage(path)).T
    assert (Path(path).suffix, classes.dtype) == (".nrrd", np.uint8)
    corrected = mbfc.correct(server.studies / "head.nii.gz").corrected.get_fdata()
    means = [corrected[classes == label].mean() for label in range(4)]
    assert means == sorted(means)


def test_an_uploaded_mask_is_used(server, client):
    image, affine = small_head()
    mask = image > 0.5 * image.max()
    mask[: len(mask) // 2] = False
    save("mask.nii.gz", mask, affine)
    path, _ = client.infer("n4", "head", {}, label_in="mask.nii.gz")
    expected = mbfc.correct(server.studies / "head.nii.gz", "n4", mask="mask.nii.gz").corrected
    assert_same(load(path), expected.dataobj)

    path, _ = client.infer("tissues", "head", dict(FROM_OHIF), label_in="mask.nii.gz")
    assert load(path)[mask].any()
    assert not load(path)[~mask].any()


def test_a_users_bundle_is_served_under_its_folders_name(server, client, bundle):
    path, _ = client.infer("mine", "head", {})
    assert_same(load(path), mbfc.correct(server.studies / "head.nii.gz", bundle).corrected.dataobj)


def test_a_batch_of_corrections_files_no_scan_as_a_label(server):
    reply = server.request("POST", "/batch/infer/n4", {"run_sync": True})  # It asks for all GPUs.
    assert "phase" in reply.json()["gre_ph"]["error"]
    expected = mbfc.correct(server.studies / "other.nii.gz", "n4").corrected
    assert_same(load(server.studies / "corrected/n4/other.nii.gz"), expected.dataobj)
    kept = {path.name for path in server.studies.glob("corrected/n4/*")}
    assert kept == {"head.nii.gz", "other.nii.gz", "other.bval"}
    for label in server.studies.glob("labels/*/*"):
        assert nib.load(label).get_data_dtype() == np.uint8


def test_a_batch_of_tissue_classes_is_filed_as_labels_in_the_background(server):
    settings = {"label_tag": "batch", "max_batch_size": 2}
    assert server.request("POST", "/batch/infer/tissues", json=settings).status_code == 200
    wait_until(lambda: "end_ts" in server.request("GET", "/batch/infer").json())
    assert set(np.unique(load(server.studies / "labels/batch/head.nii.gz"))) == {0, 1, 2, 3}


@pytest.mark.parametrize(
    ("route", "params", "saying"),
    [
        ("/batch/infer/n4", {"iteratons": [2]}, "Did you mean iterations?"),
        ("/train/mine", {"max_epoch": 1}, "Did you mean max_epochs?"),
        ("/train/mine", {"learning_rate": "$1"}, "must be a number above 0"),
        ("/train/mine", {"bundle_path": "."}, "no option 'bundle_path'"),
    ],
)
def test_a_job_with_a_wrong_option_is_refused_before_it_starts(server, route, params, saying):
    reply = server.request("POST", route, json=params)
    assert (reply.status_code, saying in reply.text) == (400, True), reply.text


def test_what_a_trainer_makes_is_served_and_kept(server, client, bundle):
    assert "mine_finetuned" not in client.info()["models"]
    brief = {"max_epochs": 1, "steps_per_epoch": 2, "val_examples": 1}
    client.train_start("mine", client.info()["trainers"]["mine"]["config"] | brief)
    wait_until(lambda: "end_ts" in client.train_status())
    assert client.train_status()["status"] == "DONE", client.train_status()["details"]

    scan, weights = server.studies / "head.nii.gz", server.studies / "finetuned/mine.pt"
    path, _ = client.infer("mine_finetuned", "head", {})
    assert_same(load(path), mbfc.correct(scan, bundle, checkpoint=weights).corrected.dataobj)
    assert not np.array_equal(load(path), mbfc.correct(scan, bundle).corrected.dataobj)

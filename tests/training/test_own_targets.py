"""Training on the user's own fields, clean copies and masks."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch
from builders.bundles import SMALL_GRID, train
from helpers import error, root_cause, save, small_head
from monai.transforms import Compose

from mbfc import MbfcError
from mbfc.training import N4Teacherd, split
from mbfc.transforms import LoadScand, ReferenceVolumed

IMAGE, AFFINE = small_head()
INSIDE = IMAGE / IMAGE.max() > 0.2
FIELD = np.exp(np.linspace(-0.4, 0.4, len(IMAGE)))[:, None, None] * np.ones_like(IMAGE)


def save_scans():
    for name in "ab":
        save(f"scans/{name}.nii", IMAGE * FIELD, AFFINE)


def taught_field():
    """The field that a network would be taught for ``scans/a.nii``, on that scan's grid."""
    (item,) = split("scans", targets=True)["val"]
    teacher = N4Teacherd("image", target_key="target")
    steps = [LoadScand("scan"), ReferenceVolumed("scan", mask_key="mask"), teacher]
    return Compose(steps)(item)["field"][0].numpy()


def trained(name, folder, **ids):
    if name == "biasnet":
        ids["teacher"] = "n4"  # It is the quicker one.
    train(name, dataset_dir="scans", output_dir=folder, **SMALL_GRID, **ids)
    weights = torch.load(f"{folder}/model.pt")
    return torch.cat([values.ravel() for values in weights.values()])


def test_a_field_beside_a_scan_is_its_target_in_any_order_of_axes():
    save_scans()
    stored = nib.Nifti1Image(7 * FIELD, AFFINE).as_reoriented([[1, -1], [0, 1], [2, 1]])
    nib.save(stored, "scans/a_field.nii.gz")
    assert error(taught_field(), FIELD, INSIDE) < 1e-5


def test_a_clean_copy_gives_the_field_without_its_noise():
    save_scans()
    noise = np.random.default_rng(0).normal(1, 0.05, IMAGE.shape)
    save("scans/a_clean.nii", IMAGE * noise, AFFINE)
    assert error(taught_field(), FIELD, INSIDE) < 0.025


def test_a_clean_diffusion_series_counts_by_the_b0_volumes_of_its_scan():
    save_scans()
    clean = np.stack([IMAGE, IMAGE * FIELD**2], -1)
    save("scans/a.nii", clean * FIELD[..., None], AFFINE)
    save("scans/a_clean.nii", clean, AFFINE)
    Path("scans/a.bval").write_text("0 1000")
    assert error(taught_field(), FIELD, INSIDE) < 0.02


def test_a_target_belongs_only_to_the_scan_that_it_names():
    for name in ("a", "a_2", "a_field"):
        save(f"scans/{name}.nii", IMAGE, AFFINE)
    scans = split("scans", "scans", targets=True)["train"]
    assert ["target" in item for item in scans] == [True, False]


@pytest.mark.parametrize(
    ("target", "saying"),
    [(FIELD[1:], "a_field.nii: its grid is not"), (np.log(FIELD), "a_field.nii: .* log field")],
)
def test_a_target_that_cannot_be_right_is_named(target, saying):
    save_scans()
    save("scans/a_field.nii", target, AFFINE)
    with pytest.raises(RuntimeError) as raised:
        taught_field()
    with pytest.raises(MbfcError, match=saying):
        raise root_cause(raised.value)


@pytest.mark.parametrize("name", ["deepn4", "biasnet"])
def test_opposite_fields_train_other_weights(name, capsys):
    save_scans()
    results = []
    for folder, field in (("up", FIELD), ("down", 1 / FIELD)):
        save("scans/b_field.nii", field, AFFINE)
        results.append(trained(name, folder))
    assert "Found 2 scans: 1 with a target, and 0 with a mask." in capsys.readouterr().out
    assert not torch.equal(*results)


@pytest.mark.parametrize("name", ["deepn4", "biasnet", "ubc", "implicit", "s2dnets"])
def test_masks_decide_what_is_learnt_from(name, capsys):
    save_scans()
    results = []
    for folder, half in (("left", FIELD < 1), ("right", FIELD > 1)):
        save("scans/masks/b.nii", INSIDE & half, AFFINE)
        sizes = {"batch_size": 4} if name == "implicit" else {}  # Only some examples are scans.
        results.append(trained(name, folder, mask_dir="scans/masks", **sizes))
    assert "Found 2 scans: 0 with a target, and 1 with a mask." in capsys.readouterr().out
    assert not torch.equal(*results)


def test_a_method_that_takes_no_targets_says_so(capsys):
    save_scans()
    save("scans/a_field.nii", FIELD, AFFINE)
    assert "target" not in split("scans")["val"][0]
    assert "does not learn from targets" in capsys.readouterr().out


def test_a_folder_with_no_mask_of_any_scan_is_refused():
    save_scans()
    save("masks/c.nii", INSIDE, AFFINE)
    with pytest.raises(MbfcError, match="holds no mask for any scan"):
        split("scans", mask_dir="masks")

"""Masks and weights from a derivatives folder, and fields that a session shares."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from builders.studies import GROUP, PARTICIPANT, add_bids_scan, shaded, table_rows, write_scan
from helpers import AFFINE, SMALL, assert_same, cli, load, succeeds

import mbfc
from mbfc.cohort.bids.masks import find_in_derivatives

FIELD = "out/sub-01/anat/sub-01_desc-biasfield_T1w.nii.gz"


def found_among(names, kind="mask", label_maps=False):
    for name in names.split():
        Path(f"sub-01_{name}.nii.gz").touch()
    path = find_in_derivatives(Path("sub-01_acq-x_run-1_T1w.nii"), kind, label_maps=label_maps)
    return path and path.name.removeprefix("sub-01_").removesuffix(".nii.gz")


@pytest.mark.parametrize(
    ("wanted", "others"),
    [
        ("desc-brain_mask", "space-MNI152_desc-brain_mask desc-ribbon_mask dseg"),
        ("run-1_desc-brain_mask", "desc-brain_mask run-2_desc-brain_mask"),
        ("space-T1w_label-brain_mask", "space-T2w_label-brain_mask"),
        ("desc-foregroundT1w_mask", "desc-foregroundT2w_mask"),
        ("desc-head_mask", "label-L_mask"),
    ],
)
def test_the_scans_own_mask_is_chosen(wanted, others):
    assert found_among(f"{wanted} {others}") == wanted


def test_no_mask_of_another_scan_or_space_is_taken():
    others = "run-2_mask acq-y_mask space-MNI152_desc-brain_mask label-lesion_mask"
    assert found_among(f"{others} desc-foregroundT2w_mask") is None


def test_labels_choose_a_label_map():
    assert found_among("desc-brain_mask dseg desc-aseg_dseg", label_maps=True) == "dseg"


def test_white_matter_is_the_weight_among_tissues():
    tissues = "label-CSF_probseg label-GM_probseg label-WM_probseg"
    assert found_among(tissues, "weights") == "label-WM_probseg"


def test_masks_that_fit_equally_well_are_an_error_that_names_them():
    with pytest.raises(mbfc.MbfcError, match=r"desc-a_mask.*desc-b_mask.*run-1_T1w_mask"):
        found_among("desc-a_mask desc-b_mask")


@pytest.mark.parametrize(
    ("kind", "name", "values"),
    [
        ("mask", "desc-brain_mask", SMALL.labels > 1),
        ("weights", "label-WM_probseg", np.float32(SMALL.labels / 3)),
    ],
)
def test_the_app_fits_where_the_derivatives_say(kind, name, values):
    add_bids_scan()
    write_scan(f"prep/sub-01/anat/sub-01_{name}.nii.gz", values)
    succeeds(*PARTICIPANT, f"--{kind}", "prep", "--save-field")
    image = nib.Nifti1Image(SMALL.image, AFFINE)
    expected = mbfc.correct(image, "n4", iterations=[5], **{kind: values})
    assert_same(load(FIELD), expected.field.dataobj)


@pytest.mark.parametrize("kind", ["mask", "weights"])
def test_the_group_level_asks_for_the_fitted_foreground_and_then_measures_in_it(kind):
    add_bids_scan()
    write_scan(f"prep/sub-01/anat/sub-01_desc-brain_{kind}.nii.gz", SMALL.labels > 1)
    succeeds(*PARTICIPANT, f"--{kind}", "prep")
    assert "--save-mask" in succeeds(*GROUP)
    in_automatic_foreground = table_rows()[0]["shading_before"]
    succeeds(*PARTICIPANT, f"--{kind}", "prep", "--save-mask")
    assert "--save-mask" not in succeeds(*GROUP)
    assert table_rows()[0]["shading_before"] != in_automatic_foreground


def test_the_group_level_does_not_ask_for_a_foreground_that_it_can_find():
    add_bids_scan()
    succeeds(*PARTICIPANT)
    assert "--save-mask" not in succeeds(*GROUP)


def test_a_participant_without_a_mask_fails_alone():
    add_bids_scan()
    add_bids_scan("sub-02/anat/sub-02_T1w")
    write_scan("prep/sub-01/anat/sub-01_desc-brain_mask.nii.gz", SMALL.mask)
    status, printed = cli(*PARTICIPANT, "--mask", "prep")
    assert status == 1
    assert "1 corrected, 0 already up to date, 1 failed" in printed
    assert "prep holds no mask named sub-02" in printed


def test_a_field_is_shared_within_a_session_and_no_further():
    sessions = ("sub-01/ses-a", "sub-01/ses-b", "sub-02/ses-a")
    for index, session in enumerate(sessions):
        start = f"{session}/anat/{session.replace('/', '_')}"
        add_bids_scan(f"{start}_T1w", shaded(1 + index))
        add_bids_scan(f"{start}_T2w", shaded(0.5))
    succeeds(*PARTICIPANT, "--share-field", "--save-field")

    def count_fields(folder):
        return len({load(path).tobytes() for path in Path(folder).rglob("*biasfield*.gz")})

    assert [count_fields(f"out/{session}") for session in sessions] == [1, 1, 1]
    assert count_fields("out") == 3

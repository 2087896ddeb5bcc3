"""BIDS in and out, checked by the BIDS validator and by pybids."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import AFFINE, assert_same, load, phantom, program, refuses, run, succeeds

import mbfc

P = phantom()
CORRECT = ("correct", "raw", "-o", "raw/derivatives/mbfc", "--method", "n4")


@pytest.fixture(autouse=True)
def _raw(_in_own_folder):
    scans = dict.fromkeys(
        [
            "sub-01/anat/sub-01_T1w",
            "sub-01/anat/sub-01_acq-x_T2w",
            "sub-02/ses-a/anat/sub-02_ses-a_run-1_T1w",
        ],
        P.image,
    )
    scans["sub-01/dwi/sub-01_dwi"] = np.stack([P.image[::-1], P.image], -1)
    for name, data in scans.items():
        Path("raw", name).parent.mkdir(parents=True, exist_ok=True)
        image = nib.Nifti1Image(data, AFFINE)
        image.header.set_xyzt_units("mm", "sec")
        nib.save(image, f"raw/{name}.nii.gz")
    Path("raw/dataset_description.json").write_text(
        '{"Name": "A study", "BIDSVersion": "1.9.0"}', "utf-8-sig"
    )
    Path("raw/T1w.json").write_text('{"EchoTime": 0.003, "FlipAngle": 8}')
    Path("raw/sub-01/anat/sub-01_T1w.json").write_text('{"FlipAngle": 9, "PatientName": "Secret"}')
    Path("raw/dwi.bval").write_text("1000 0\n")
    Path("raw/dwi.bvec").write_text("1 0\n0 0\n0 0\n")


def written():
    return sorted(path.name for path in Path("raw/derivatives").rglob("*.nii.gz"))


@pytest.mark.slow
def test_the_derivatives_are_valid():
    from bids import BIDSLayout

    output = "raw/derivatives/mbfc"
    succeeds(
        *CORRECT,
        "--suffix",
        "T1w",
        "T2w",
        "dwi",
        "--field",
        output,
        "--save-mask",
        output,
        "--report",
        f"{output}/qc.html",
    )
    verdict = run(program("bids-validator-deno"), output, "--format", "json", check=False)
    assert [
        i for i in json.loads(verdict.stdout)["issues"]["issues"] if i["severity"] == "error"
    ] == []
    layout = BIDSLayout(output, validate=False, is_derivative=True)
    (scan,) = layout.get(subject="01", suffix="T1w", desc="biascorr", extension=".nii.gz")
    metadata = scan.get_metadata()
    assert (metadata["EchoTime"], metadata["FlipAngle"], metadata["method"]) == (0.003, 9, "n4")
    assert "PatientName" not in metadata
    assert_same(
        load(f"{output}/sub-01/dwi/sub-01_desc-dwi_biasfield.nii.gz"),
        mbfc.correct(P.image, "n4").field,
    )


def test_filters_choose_participants_and_suffixes():
    succeeds(*CORRECT, "--participant", "sub-02")
    assert written() == ["sub-02_ses-a_run-1_desc-biascorr_T1w.nii.gz"]
    assert "1 corrected, 1 already" in succeeds(*CORRECT, "--suffix", "T1w")
    assert "1 corrected, 2 already" in succeeds(*CORRECT)
    refuses(*CORRECT, "--participant", "03", saying="no sub-03")
    refuses(*CORRECT, "--suffix", "T1", saying="T1w, T2w, dwi")
    refuses("correct", "raw", "-o", "raw", saying="raw data set")

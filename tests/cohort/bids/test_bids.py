"""BIDS in and out, checked by the BIDS validator and by pybids."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import AFFINE, SMALL, assert_same, cli, load, phantom, program, refuses, run, succeeds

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


def errors_in(folder):
    verdict = run(program("bids-validator-deno"), folder, "--format", "json", check=False)
    return [i for i in json.loads(verdict.stdout)["issues"]["issues"] if i["severity"] == "error"]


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
    assert errors_in(output) == []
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


OUTPUT = Path("raw/derivatives/mbfc")
ASL = {
    **{"ArterialSpinLabelingType": "PCASL", "PostLabelingDelay": [1.8, 1.8], "M0Type": "Separate"},
    **{"LabelingDuration": 1.8, "BackgroundSuppression": False, "TotalAcquiredPairs": 1},
    **{"RepetitionTimePreparation": 4, "MagneticFieldStrength": 3, "MRAcquisitionType": "3D"},
    **{"EchoTime": 0.012, "LabelingEfficiency": 0.85},
}


def add(name, volumes=1, **keys):
    """Add a scan whose shading differs from that of every other."""
    shading = SMALL.field ** (len(list(Path("raw").rglob("*.gz"))) / 10)
    data = np.stack([SMALL.image * shading] * volumes, -1).squeeze()
    Path("raw/sub-03", name).parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(data, AFFINE)
    image.header.set_xyzt_units("mm", "sec")
    nib.save(image, f"raw/sub-03/{name}.nii.gz")
    if keys:
        Path(f"raw/sub-03/{name}.json").write_text(json.dumps(keys))


def fields(pattern):
    return {load(path).tobytes() for path in OUTPUT.rglob(f"{pattern}biasfield*.nii.gz")}


@pytest.mark.slow
def test_asl_and_file_collections_are_valid_and_share_their_fields():
    add("perf/sub-03_asl", 2, **ASL, PatientName="Secret")
    m0 = {"IntendedFor": "perf/sub-03_asl.nii.gz", "RepetitionTimePreparation": 9, "EchoTime": 0.01}
    add("perf/sub-03_m0scan", **m0)
    Path("raw/sub-03/perf/sub-03_aslcontext.tsv").write_text("volume_type\ncontrol\nlabel\n")
    timing = {"RepetitionTimeExcitation": 0.006, "RepetitionTimePreparation": 5, "NumberShots": 9}
    for n in (1, 2):
        add(f"anat/sub-03_echo-{n}_part-mag_MEGRE", EchoTime=n / 100)
        add(f"anat/sub-03_echo-{n}_part-phase_MEGRE", EchoTime=n / 100, Units="rad")
        add(f"anat/sub-03_flip-{n}_VFA", FlipAngle=n, PulseSequenceType="SPGR", **timing)
        inversion = {"InversionTime": n, "FlipAngle": 4, "MagneticFieldStrength": 7}
        add(f"anat/sub-03_inv-{n}_MP2RAGE", **inversion, **timing)
    words = (*CORRECT, "--suffix", "asl", "MEGRE", "VFA", "MP2RAGE", "--participant", "03")
    succeeds(*words)
    printed = succeeds(*words, "--field", OUTPUT, "--save-mask", OUTPUT)
    assert "8 corrected, 0 already up to date, 0 failed, 2 skipped" in printed
    assert errors_in(OUTPUT) == []
    assert [len(fields(start)) for start in ("perf/*", "*MEGRE_", "*VFA_", "*")] == [1, 1, 1, 4]
    record = json.loads((OUTPUT / "sub-03/perf/sub-03_desc-biascorr_asl.json").read_text())
    assert {key: record.get(key) for key in (*ASL, "PatientName")} == ASL | {"PatientName": None}
    Path("raw/sub-03/perf/sub-03_aslcontext.tsv").write_text("volume_type\nlabel\ncontrol\n")
    succeeds(*words)
    assert (OUTPUT / "sub-03/perf/sub-03_aslcontext.tsv").read_text().split()[1] == "label"


def test_ignored_files_hidden_folders_and_maps_are_left_out():
    for name in ("anat/sub-03_T1w", ".old/sub-03_T1w", "bad/sub-03_T1w", "anat/sub-03_T1map"):
        add(name)
    for run_number in (1, 2):
        add(f"anat/sub-03_run-{run_number}_T2w")
    Path("raw/.bidsignore").write_text("# Notes\r\nbad/\r\n*_T2w.*\r\n!*run-2*\r\n", "utf-8-sig")
    printed = succeeds(*CORRECT, "--participant", "03")
    assert written() == ["sub-03_desc-biascorr_T1w.nii.gz", "sub-03_run-2_desc-biascorr_T2w.nii.gz"]
    assert printed.count(".bidsignore lists it") == 2
    assert "T1map.nii.gz: it is a computed map" in printed
    assert "warning: sub-03/anat/sub-03_T1map" in succeeds(*CORRECT, "--suffix", "T1map")


@pytest.mark.parametrize("text", [None, "", "1 0\n0 0\n", "1 0 0\n0 1 0\n0 0 1\n", "x y\n"])
def test_a_bvec_that_does_not_fit_is_named(text):
    Path("raw/dwi.bvec").unlink()
    Path("raw/dwi.bvec").symlink_to("absent") if text is None else Path("raw/dwi.bvec").write_text(
        text
    )
    status, printed = cli(*CORRECT, "--suffix", "dwi")
    assert (status, "raw/dwi.bvec: " in printed, written()) == (1, True, [])


def test_a_file_that_is_named_inherits_its_b_values():
    field = mbfc.correct("raw/sub-01/dwi/sub-01_dwi.nii.gz", "n4").field.dataobj
    assert_same(field, mbfc.correct(P.image, "n4").field)

"""What goes into a derivatives data set, checked by the BIDS validator and by pybids."""

from pathlib import Path

import numpy as np
import pytest
from builders.studies import (
    BVEC,
    GROUP,
    PARTICIPANT,
    add_bids_scan,
    add_diffusion_scan,
    killed_before,
    shaded,
    strict_json,
    validator_errors,
    write_scan,
)
from helpers import QUICK, SMALL, assert_same, cli, contents, load, names_in, quick_field, succeeds

import mbfc

DIFFUSION = (*PARTICIPANT, "--suffix", "dwi")
BVEC_COPY = Path("out/sub-01/dwi/sub-01_dwi.bvec")
T1W_SIDECAR = "out/sub-01/anat/sub-01_desc-biascorr_T1w.json"
ASL = {
    "ArterialSpinLabelingType": "PCASL",
    "PostLabelingDelay": [1.8, 1.8],
    "M0Type": "Separate",
    "LabelingDuration": 1.8,
    "BackgroundSuppression": False,
    "TotalAcquiredPairs": 1,
    "RepetitionTimePreparation": 4,
    "MagneticFieldStrength": 3,
    "MRAcquisitionType": "3D",
    "EchoTime": 0.012,
    "LabelingEfficiency": 0.85,
}


def add_asl():
    add_bids_scan("sub-01/perf/sub-01_asl", np.stack([shaded(1)] * 2, -1), **ASL, PatientName="X")
    m0_keys = {"RepetitionTimePreparation": 9, "EchoTime": 0.01}
    add_bids_scan(
        "sub-01/perf/sub-01_m0scan", shaded(2), IntendedFor="perf/sub-01_asl.nii.gz", **m0_keys
    )
    Path("raw/sub-01/perf/sub-01_aslcontext.tsv").write_text("volume_type\ncontrol\nlabel\n")


def add_file_collections():
    """Add two members each of three collections. Every scan has another field."""
    timing = {"RepetitionTimeExcitation": 0.006, "RepetitionTimePreparation": 5, "NumberShots": 9}
    start = "sub-01/anat/sub-01"
    for n in (1, 2):
        add_bids_scan(f"{start}_echo-{n}_part-mag_MEGRE", shaded(n / 2), EchoTime=n / 100)
        add_bids_scan(f"{start}_echo-{n}_part-phase_MEGRE", EchoTime=n / 100, Units="rad")
        flip = {"FlipAngle": n, "PulseSequenceType": "SPGR"}
        add_bids_scan(f"{start}_flip-{n}_VFA", shaded(n / 3), **flip, **timing)
        inversion = {"InversionTime": n, "FlipAngle": 4, "MagneticFieldStrength": 7}
        add_bids_scan(f"{start}_inv-{n}_MP2RAGE", shaded(n / 5), **inversion, **timing)


def count_fields(pattern):
    return len({load(path).tobytes() for path in Path("out").rglob(f"{pattern}biasfield*.nii.gz")})


@pytest.mark.slow
def test_every_kind_of_output_is_valid_and_found_by_pybids():
    from bids import BIDSLayout

    add_bids_scan(EchoTime=0.003)
    add_bids_scan("sub-02/ses-a/anat/sub-02_ses-a_acq-x_run-1_T2w")
    add_diffusion_scan()
    add_asl()
    add_file_collections()
    suffixes = ("--suffix", "T1w", "T2w", "dwi", "asl", "MEGRE", "VFA", "MP2RAGE")
    saved = ("--field", "out", "--save-mask", "out", "--report", "out/qc.html")
    succeeds("correct", "raw", "-o", "out", *QUICK, *suffixes, *saved)
    assert validator_errors("out") == []
    layout = BIDSLayout("out", validate=False, is_derivative=True)
    (scan,) = layout.get(subject="01", suffix="T1w", desc="biascorr", extension=".nii.gz")
    assert (scan.get_metadata()["EchoTime"], scan.get_metadata()["method"]) == (0.003, "n4")


def test_each_file_collection_shares_one_field():
    add_asl()
    add_file_collections()
    printed = succeeds(*PARTICIPANT, "--suffix", "asl", "MEGRE", "VFA", "MP2RAGE", "--save-field")
    assert "8 corrected, 0 already up to date, 0 failed, 2 skipped" in printed
    assert [count_fields(start) for start in ("perf/*", "*MEGRE_", "*VFA_", "*")] == [1, 1, 1, 4]


def test_asl_keeps_its_parameters_and_its_context():
    add_asl()
    succeeds(*PARTICIPANT, "--suffix", "asl")
    assert strict_json("out/sub-01/perf/sub-01_desc-biascorr_asl.json").items() >= ASL.items()
    m0_record = strict_json("out/sub-01/perf/sub-01_desc-biascorr_m0scan.json")
    assert m0_record["IntendedFor"] == "bids:raw:sub-01/perf/sub-01_asl.nii.gz"
    assert Path("out/sub-01/perf/sub-01_aslcontext.tsv").read_text().split()[1] == "control"


def test_inherited_parameters_are_carried_over_but_no_name():
    add_bids_scan(FlipAngle=9, PatientName="Secret")
    Path("raw/T1w.json").write_text('{"EchoTime": 0.003, "FlipAngle": 8}', "utf-8-sig")
    succeeds(*PARTICIPANT)
    record = strict_json(T1W_SIDECAR)
    assert (record["EchoTime"], record["FlipAngle"]) == (0.003, 9)
    assert "PatientName" not in record


@pytest.mark.parametrize("value", ["NaN", "-Infinity", "1e999", "[0.1, NaN]"])
def test_a_parameter_that_json_cannot_hold_is_left_out_with_a_warning(value):
    add_bids_scan()
    Path("raw/T1w.json").write_text(f'{{"EchoTime": {value}, "FlipAngle": 8}}')
    assert "EchoTime in its raw sidecar" in succeeds(*PARTICIPANT)
    assert strict_json(T1W_SIDECAR).keys() & {"EchoTime", "FlipAngle"} == {"FlipAngle"}
    assert "1 already" in succeeds(*PARTICIPANT)


def test_a_parameter_that_was_removed_from_the_raw_sidecar_goes():
    add_bids_scan(EchoTime=3, FlipAngle=8)
    succeeds(*PARTICIPANT)
    add_bids_scan(FlipAngle=8)
    assert "its sidecar has changed" in cli(*GROUP)[1]
    succeeds(*PARTICIPANT)
    assert "EchoTime" not in strict_json(T1W_SIDECAR)


def test_inherited_b_values_choose_the_volume_by_every_route():
    scan = add_bids_scan("sub-01/dwi/sub-01_dwi", np.stack([SMALL.image[::-1], SMALL.image], -1))
    Path("raw/dwi.bval").write_text("1000 0\n")
    succeeds(*DIFFUSION, "--save-field")
    expected = quick_field(SMALL.image)
    assert_same(load("out/sub-01/dwi/sub-01_desc-dwi_biasfield.nii.gz"), expected)
    assert_same(mbfc.correct(scan, "n4", iterations=[5]).field.dataobj, expected)


@pytest.mark.parametrize("text", [None, "", "1 0\n0 0\n", "1 0 0\n0 1 0\n0 0 1\n", "x y\n"])
def test_a_bvec_that_does_not_fit_is_named(text):
    bvec = add_diffusion_scan()
    bvec.unlink()
    if text is None:
        bvec.symlink_to("absent")
    else:
        bvec.write_text(text)
    status, printed = cli(*DIFFUSION)
    assert (status, names_in("out")) == (1, [])
    assert f"{bvec}: " in printed


def test_the_scans_own_bvec_is_copied_and_not_the_data_sets():
    add_diffusion_scan()
    Path("raw/dwi.bvec").write_text("0 0\n0 1\n0 0\n")
    succeeds(*DIFFUSION)
    assert BVEC_COPY.read_text() == BVEC


def test_a_table_keeps_its_line_ends_where_text_mode_would_change_them(monkeypatch):
    with_returns = BVEC.replace("\n", "\r\n").encode()
    add_diffusion_scan().write_bytes(with_returns)
    open_path = Path.open

    def open_as_on_windows(path, mode="r", *arguments, **options):
        if mode == "w" and not options.get("newline"):
            options["newline"] = "\r\n"
        return open_path(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", open_as_on_windows)
    succeeds(*DIFFUSION)
    assert BVEC_COPY.read_bytes() == with_returns


def test_a_mended_bvec_is_copied_although_the_next_run_is_killed():
    bvec = add_diffusion_scan()
    succeeds(*DIFFUSION)
    bvec.write_text("0 -1\n0 0\n0 0\n")
    assert "its bvecs file has changed" in cli(*GROUP)[1]
    killed_before(".bvec", *DIFFUSION)
    assert f"{BVEC_COPY}: it is gone, or not as it was written" in cli(*GROUP)[1]
    succeeds(*DIFFUSION)
    assert BVEC_COPY.read_text() == bvec.read_text()


def test_the_copy_of_a_bvec_goes_when_the_raw_one_has_gone():
    bvec = add_diffusion_scan()
    succeeds(*DIFFUSION)
    bvec.unlink()
    assert f"removed {BVEC_COPY}" in succeeds(*DIFFUSION)
    assert not BVEC_COPY.exists()


def test_a_stale_field_and_mask_go_with_their_sidecars():
    scan = add_bids_scan()
    succeeds(*PARTICIPANT, "--save-field", "--save-mask")
    write_scan(scan, shaded(2))
    succeeds(*PARTICIPANT)
    assert len(contents("out/sub-01")) == 2
    succeeds(*PARTICIPANT, "--save-field")
    assert len(contents("out/sub-01")) == 4

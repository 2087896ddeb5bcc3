"""One field across files."""

import hashlib
import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import torch
from helpers import (
    AFFINE,
    QUICK,
    SMALL,
    assert_same,
    cli,
    load,
    names_in,
    quick_field,
    refuses,
    save,
    succeeds,
)
from monai.transforms import LoadImaged
from test_bundles import run_bundle

import mbfc
from mbfc.cohort.jobs import Recipe
from mbfc.io.discovery.acquisitions import acquisitions
from mbfc.io.discovery.describe import describe
from mbfc.transforms import CorrectBiasFieldd

FIRST = SMALL.image
SECOND = (FIRST * np.linspace(0.4, 0.9, 20)[:, None]).astype(np.float32)
OPTIONS = {"method": "n4", "iterations": [5]}


@pytest.fixture
def shared():
    return quick_field((FIRST + SECOND) / 2)


def grouped(names):
    groups = acquisitions([describe(Path(name)) for name in names])
    return {frozenset(str(entry.source) for entry in group) for group in groups}


def test_which_names_are_one_acquisition():
    expected = [
        "gre_e1 gre_e2 gre_e1_real gre_e10_imaginary",
        "gre",
        "gre_e1_ph",
        "gre_e1a gre_e2a",
        "other/gre_e2",
        "old old_e2",
        "cplx cplx_real cplx_imaginary",
        "x_echo-1_bold x_echo-2_bold",
        "x_inv-1 x_inv-2",
        "x_flip-lr",
        "x_flip-ud",
        "sub-1_T1w",
        "sub-1_echo-1_T1w sub-1_echo-2_part-mag_T1w sub-1_echo-2_part-real_T1w",
        "sub-1_run-2_echo-1_T1w",
        "sub-2_echo-2_T1w",
        "sub-1_echo-3_T2w",
        "sub-1_flip-1_VFA sub-1_flip-2_VFA",
        "sub-1_inv-1_MP2RAGE sub-1_inv-2_MP2RAGE",
        "sub-1_mt-on_MTR sub-1_mt-off_MTR",
        "sub-1_acq-MTw_flip-1_mt-on_MPM sub-1_acq-T1w_flip-2_mt-off_MPM",
        "sub-1_magnitude1 sub-1_magnitude2",
    ]
    groups = {frozenset(f"{name}.nii" for name in group.split()) for group in expected}
    groups |= {frozenset([name]) for name in ("sub-1_T1w.nii.gz", "gre_e3.nrrd")}
    assert grouped(sorted(name for group in groups for name in group)) == groups


def test_sidecars_join_parts_but_not_two_reconstructions():
    def write(name, time, **keys):
        content = {"ProtocolName": "gre", "AcquisitionTime": time, **keys}
        Path(f"{name}.json").write_text(json.dumps(content))

    write("s5", "10:00:00", EchoNumber=1)
    write("s6", "10:00:00", EchoNumber=2)
    write("s7", "10:00:00", EchoNumber=2, ImageType=["ORIGINAL", "PRIMARY", "R"])
    write("s8", "10:09:00")
    write("s9", "10:09:00")
    groups = grouped(f"s{number}.nii" for number in range(5, 10))
    assert sorted(map(sorted, groups)) == [["s5.nii", "s6.nii", "s7.nii"], ["s8.nii"], ["s9.nii"]]


def echoes():
    return save("in/gre_e1.nii", FIRST), save("in/gre_e2.nii", SECOND)


def test_echoes_get_the_field_of_their_mean_and_another_sequence_its_own(shared):
    echoes()
    save("in/t2.nii", SECOND)
    succeeds("correct", "in", "-o", "out", "--field", "fields", *QUICK)
    assert_same(load("out/gre_e1.nii"), FIRST / shared)
    assert_same(load("out/gre_e2.nii"), SECOND / shared)
    assert_same(load("fields/gre_e2.nii"), shared)
    assert_same(load("fields/t2.nii"), quick_field(SECOND))


def test_one_echo_alone_is_warned_of():
    first, _ = echoes()
    assert "one of 2 files" in succeeds("correct", first, "-o", "a.nii", *QUICK)
    assert "one of 2 files" in mbfc.correct(first, **OPTIONS).warnings[0]
    assert_same(load("a.nii"), FIRST / quick_field(FIRST))


def test_a_rerun_follows_changes_to_any_member(shared):
    def rerun():
        return succeeds("correct", "in", "-o", "out", "--report", "qc.html", *QUICK)

    save("in/gre_e1.nii", FIRST)
    save("in/t2.nii", SECOND)
    rerun()
    save("in/gre_e2.nii", 2 * SECOND)
    assert "2 corrected, 1 already" in rerun()
    save("in/gre_e2.nii", SECOND)
    assert "2 corrected, 1 already" in rerun()
    assert_same(load("out/gre_e1.nii"), FIRST / shared)
    assert "0 corrected, 3 already" in rerun()
    Path("out/gre_e2.nii").unlink()
    assert "1 corrected, 2 already" in rerun()
    assert_same(load("out/gre_e2.nii"), SECOND / shared)
    Path("in/gre_e2.nii").unlink()
    assert "1 corrected, 1 already" in rerun()
    assert_same(load("out/gre_e1.nii"), FIRST / quick_field(FIRST))


def test_a_damaged_member_fails_its_group_and_no_other():
    echoes()
    Path("in/gre_e2.nii").write_bytes(Path("in/gre_e2.nii").read_bytes()[:999])
    save("in/t2.nii", SECOND)
    status, printed = cli("correct", "in", "-o", "out", *QUICK)
    assert (status, names_in("out")) == (1, ["t2.nii"])
    assert "gre_e2.nii: the file is damaged" in printed
    assert "Not written: gre_e1.nii, gre_e2.nii" in printed


@pytest.mark.parametrize("with_magnitude", [True, False])
def test_real_and_imaginary_parts_get_the_magnitudes_field(with_magnitude):
    signal = (FIRST * np.exp(20j * SMALL.field)).astype(np.complex64)
    save("in/a_real.nii", signal.real)
    save("in/a_imaginary.nii", signal.imag)
    if with_magnitude:
        save("in/a.nii", SECOND)
    succeeds("correct", "in", "-o", "out", "--report", "qc.html", *QUICK)
    field = quick_field(SECOND if with_magnitude else FIRST)
    assert_same(load("out/a_real.nii") + 1j * load("out/a_imaginary.nii"), signal / field, 1e-3)
    refuses("correct", "in/a_real.nii", "-o", "alone.nii", saying=["a_real.nii", "magnitude"])


def test_any_inputs_share_on_request_in_any_format_and_axis_order(shared):
    turn = [[1, -1], [2, 1], [0, 1]]
    nib.save(nib.Nifti1Image(SECOND, AFFINE).as_reoriented(turn), "late.mgz")
    words = ("correct", save("early.nii", FIRST), "late.mgz", "-o", "out", *QUICK)
    succeeds(*words, "--share-field", "--field", "field.nii")
    assert_same(load("field.nii"), shared)
    assert_same(load("out/early.nii"), FIRST / shared)
    assert_same(nib.as_closest_canonical(nib.load("out/late.mgz")).dataobj, SECOND / shared)
    assert "2 corrected" in succeeds(*words)
    succeeds(*words, "--share-field", "--volume", 1)
    assert_same(load("out/early.nii"), FIRST / quick_field(SECOND))
    refuses(*words, "--share-field", "--volume", 2, saying="0 to 1")


def test_shells_in_separate_files_are_fitted_on_their_b0():
    for name, volumes, text in (("a", [SECOND, FIRST], "1000 0"), ("b", [SECOND] * 2, "2000 2000")):
        save(f"in/{name}.nii", np.stack(volumes, -1))
        Path(f"in/{name}.bval").write_text(text)
    succeeds("correct", "in", "-o", "out", "--share-field", *QUICK)
    assert_same(load("out/b.nii")[..., 0], SECOND / quick_field(FIRST))


def test_one_members_mask_serves_its_group():
    echoes()
    save("masks/gre_e2_mask.nii", SMALL.labels > 1)
    succeeds("correct", "in", "-o", "out", "--mask", "masks", *QUICK)
    mean = (FIRST + SECOND) / 2
    field = mbfc.correct(mean, mask=SMALL.labels > 1, **OPTIONS).field
    assert_same(load("out/gre_e1.nii"), FIRST / field)


def test_other_grids_are_named():
    moved = AFFINE + np.outer([8, 0, 0, 0], [0, 0, 0, 1])
    names = [save("a.nii", FIRST), save("b.nii", FIRST[1:]), save("c.nii", FIRST, moved)]
    refuses("correct", *names, "-o", "out", "--share-field", saying=[*names, "one grid", "8 mm"])
    with pytest.raises(mbfc.MbfcError, match=r"image 0: image 1 .*\(23, 20, 16\)"):
        mbfc.correct_together([FIRST, FIRST[1:]])


def test_python_returns_each_in_its_own_kind(shared):
    tensor = torch.tensor(SECOND, requires_grad=True)
    first, second = mbfc.correct_together([save("a.nii", FIRST), tensor], **OPTIONS)
    assert_same(first.corrected.dataobj, FIRST / shared)
    assert_same(second.corrected.detach(), SECOND / shared)
    assert second.field.requires_grad
    for sources in ([], FIRST):
        with pytest.raises(mbfc.MbfcError, match=r"scans|list"):
            mbfc.correct_together(sources)


def test_the_transform_shares_between_echoes_or_on_request(shared):
    keys = ["a", "b", "c"]
    paths = dict(zip(keys, [*echoes(), save("in/t2.nii", SECOND)], strict=True))
    data = LoadImaged(keys, ensure_channel_first=True)(paths)
    out = CorrectBiasFieldd(keys, field_key=["fa", "fb", "fc"], **OPTIONS)(data)
    assert_same(out["b"][0], SECOND / shared)
    assert_same(out["fa"][0], shared)
    assert_same(out["fc"][0], quick_field(SECOND))
    assert_same(CorrectBiasFieldd(["a", "c"], share_field=True, **OPTIONS)(data)["c"], out["b"])


@pytest.mark.parametrize("name", ["n4", "deepn4"])
def test_a_bundle_shares_as_the_command_does(name):
    echoes()
    save("in/gre_e1_real.nii", -FIRST)
    save("in/gre_e1_ph.nii", FIRST)
    save("in/t2.nii", SECOND)
    run_bundle(name, dataset_dir="in", output_dir="out")
    succeeds("correct", "in", "-o", "direct", "--method", name)
    assert names_in("out") == names_in("direct")
    for file in names_in("direct"):
        assert_same(load(f"out/{file}"), load(f"direct/{file}"), 1e-4)


def test_a_bundle_shares_on_request():
    save("in/a.nii", FIRST)
    save("in/b.nii", SECOND)
    run_bundle("n4", dataset_dir="in", output_dir="out", share_field="true", save_field=True)
    np.testing.assert_array_equal(load("out/a_field.nii"), load("out/b_field.nii"))


def test_a_sidecar_as_the_first_release_wrote_it_still_resumes():
    def sha256(*names):
        return hashlib.sha256(b"".join(Path(name).read_bytes() for name in names)).hexdigest()

    Path("in").mkdir()
    Path("out").mkdir()
    for folder in ("in", "out"):
        sitk.WriteImage(sitk.GetImageFromArray(FIRST), f"{folder}/a.mhd")
    output = {"path_hash": hashlib.sha256(b"a.mhd").hexdigest()[:16]}
    record = {
        "format_version": 1,
        **Recipe("n4").record(),
        "inputs_sha256": {"scan": sha256("in/a.mhd", "in/a.raw")},
        "field_strength": 0.1,
        "warnings": [],
        "outputs": {"corrected": output | {"sha256": sha256("out/a.mhd", "out/a.raw")}},
    }
    Path("out/a.mhd.json").write_text(json.dumps(record))
    assert "0 corrected, 1 already" in succeeds("correct", "in", "-o", "out", "--method", "n4")

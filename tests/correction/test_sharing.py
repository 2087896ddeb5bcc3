"""One field across files."""

import hashlib
import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import torch
from builders.bundles import config_paths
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
    run_config,
    save,
    succeeds,
)
from monai.transforms import LoadImaged

import mbfc
from mbfc.cohort.jobs import Recipe
from mbfc.correction.sharing import common_reference
from mbfc.io.scan import Scan
from mbfc.transforms import CorrectBiasFieldd

FIRST = SMALL.image
SECOND = (FIRST * np.linspace(0.4, 0.9, 20)[:, None]).astype(np.float32)
OPTIONS = {"method": "n4", "iterations": [5]}


@pytest.fixture
def shared():
    return quick_field((FIRST + SECOND) / 2)


def write_echoes():
    return save("in/gre_e1.nii", FIRST), save("in/gre_e2.nii", SECOND)


def test_echoes_get_the_field_of_their_mean_and_another_sequence_its_own(shared):
    write_echoes()
    save("in/t2.nii", SECOND)
    succeeds("correct", "in", "-o", "out", "--field", "fields", *QUICK)
    assert_same(load("out/gre_e1.nii"), FIRST / shared)
    assert_same(load("out/gre_e2.nii"), SECOND / shared)
    assert_same(load("fields/gre_e2.nii"), shared)
    assert_same(load("fields/t2.nii"), quick_field(SECOND))


def test_one_echo_alone_is_warned_of():
    first, _ = write_echoes()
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
    write_echoes()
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


def test_one_complex_part_alone_is_refused():
    names = save("a_real.nii", FIRST), save("b_real.nii", SECOND)
    refuses("correct", names[0], "-o", "alone.nii", saying=["a_real.nii", "magnitude"])
    refuses("correct", *names, "-o", "out", "--share-field", saying=["a_real.nii", "magnitude"])


def test_any_inputs_share_on_request_in_any_format_and_axis_order(shared):
    turn = [[1, -1], [2, 1], [0, 1]]
    nib.save(nib.Nifti1Image(SECOND, AFFINE).as_reoriented(turn), "late.mgz")
    words = ("correct", save("early.nii", FIRST), "late.mgz", "-o", "out", *QUICK)
    succeeds(*words, "--share-field", "--field", "field.nii")
    assert_same(load("field.nii"), shared)
    assert_same(load("out/early.nii"), FIRST / shared)
    assert_same(nib.as_closest_canonical(nib.load("out/late.mgz")).dataobj, SECOND / shared)


def test_a_rerun_without_sharing_redoes_all():
    words = ("correct", save("a.nii", FIRST), save("b.nii", SECOND), "-o", "out", *QUICK)
    succeeds(*words, "--share-field")
    assert "2 corrected" in succeeds(*words)


def test_the_chosen_volume_is_counted_through_all_the_files():
    words = ("correct", save("a.nii", FIRST), save("b.nii", SECOND), "-o", "out", "--share-field")
    refuses(*words, "--volume", 2, *QUICK, saying="0 to 1")
    succeeds(*words, "--volume", 1, *QUICK)
    assert_same(load("out/a.nii"), FIRST / quick_field(SECOND))


def test_shells_in_separate_files_are_fitted_on_their_b0():
    for name, volumes, text in (("a", [SECOND, FIRST], "1000 0"), ("b", [SECOND] * 2, "2000 2000")):
        save(f"in/{name}.nii", np.stack(volumes, -1))
        Path(f"in/{name}.bval").write_text(text)
    succeeds("correct", "in", "-o", "out", "--share-field", *QUICK)
    assert_same(load("out/b.nii")[..., 0], SECOND / quick_field(FIRST))


def test_the_reference_is_the_mean_of_the_unweighted_volumes():
    first = Scan(np.stack([FIRST, 0 * FIRST], -1), AFFINE, "a", bvals=np.array([0, 1000]))
    reference = common_reference([(first, None), (Scan(SECOND, AFFINE, "b"), None)])
    assert_same(reference.scan.data, (FIRST + SECOND) / 2)


def test_one_members_mask_serves_its_group():
    write_echoes()
    save("masks/gre_e2_mask.nii", SMALL.labels > 1)
    succeeds("correct", "in", "-o", "out", "--mask", "masks", *QUICK)
    mean = (FIRST + SECOND) / 2
    field = mbfc.correct(mean, mask=SMALL.labels > 1, **OPTIONS).field
    assert_same(load("out/gre_e1.nii"), FIRST / field)


def test_scans_on_other_grids_are_named_in_the_error():
    moved = AFFINE + np.outer([8, 0, 0, 0], [0, 0, 0, 1])
    names = [save("a.nii", FIRST), save("b.nii", FIRST[1:]), save("c.nii", FIRST, moved)]
    refuses("correct", *names, "-o", "out", "--share-field", saying=[*names, "one grid", "8 mm"])
    with pytest.raises(mbfc.MbfcError, match=r"image 0: image 1 .*\(23, 20, 16\)"):
        mbfc.correct_together([FIRST, FIRST[1:]])


def test_python_returns_each_scan_in_the_type_that_it_was_given(shared):
    tensor = torch.tensor(SECOND, requires_grad=True)
    first, second = mbfc.correct_together([save("a.nii", FIRST), tensor], **OPTIONS)
    assert_same(first.corrected.dataobj, FIRST / shared)
    assert_same(second.corrected.detach(), SECOND / shared)
    assert second.field.requires_grad


@pytest.mark.parametrize("sources", [[], FIRST], ids=["none", "one array"])
def test_python_needs_a_list_of_scans(sources):
    with pytest.raises(mbfc.MbfcError, match=r"scans|list"):
        mbfc.correct_together(sources)


def test_the_transform_shares_between_echoes_or_on_request(shared):
    keys = ["a", "b", "c"]
    paths = dict(zip(keys, [*write_echoes(), save("in/t2.nii", SECOND)], strict=True))
    data = LoadImaged(keys, ensure_channel_first=True)(paths)
    out = CorrectBiasFieldd(keys, field_key=["fa", "fb", "fc"], **OPTIONS)(data)
    assert_same(out["b"][0], SECOND / shared)
    assert_same(out["fa"][0], shared)
    assert_same(out["fc"][0], quick_field(SECOND))
    assert_same(CorrectBiasFieldd(["a", "c"], share_field=True, **OPTIONS)(data)["c"], out["b"])


@pytest.mark.parametrize("name", ["n4", "deepn4"])
def test_a_bundle_shares_as_the_command_does(name):
    write_echoes()
    save("in/gre_e1_real.nii", -FIRST)
    save("in/gre_e1_ph.nii", FIRST)
    save("in/t2.nii", SECOND)
    run_config(*config_paths(name, "inference"), dataset_dir="in", output_dir="out")
    succeeds("correct", "in", "-o", "direct", "--method", name)
    assert names_in("out") == names_in("direct")
    for file in names_in("direct"):
        assert_same(load(f"out/{file}"), load(f"direct/{file}"), 1e-4)


def test_a_bundle_shares_on_request():
    save("in/a.nii", FIRST)
    save("in/b.nii", SECOND)
    run_config(
        *config_paths("n4", "inference"),
        dataset_dir="in",
        output_dir="out",
        share_field="true",
        save_field=True,
    )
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

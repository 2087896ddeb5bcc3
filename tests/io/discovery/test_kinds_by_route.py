"""What a scan is, and what each route does with those that are no magnitudes."""

import json
import logging
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import torch
from builders.parrec import parrec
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
from monai.transforms import LoadImage

import mbfc
from mbfc.io.read_write import read_scan
from mbfc.transforms import CorrectBiasField, LoadScand, ReferenceVolumed, RemoveField

IMAGE = SMALL.image


def with_sidecar(name, **keys):
    save(f"{name}.nii", IMAGE)
    Path(f"{name}.json").write_text(json.dumps(keys))
    return f"{name}.nii"


def with_key(name, key, value):
    image = sitk.GetImageFromArray(IMAGE.T)
    image.SetMetaData(key, value)
    sitk.WriteImage(image, name)
    return image


def with_intent(name, intent):
    image = nib.Nifti1Image(IMAGE, AFFINE)
    image.header.set_intent(intent)
    nib.save(image, name)
    return image


@pytest.fixture
def mixed():
    """A magnitude among other kinds, each with a word of the reason why it is skipped."""
    save("in/head.nii", IMAGE)
    with_sidecar("in/a", ImageType=["ORIGINAL", "PRIMARY", "P"])
    with_sidecar("in/b", Modality="PT")
    with_sidecar("in/c", Units="Hz")
    with_intent("in/d.nii", "label")
    with_intent("in/e.hdr", "z score")
    with_key("in/f.nrrd", "Segment0_ID", "liver")
    with_key("in/g.mha", "0008|0060", "CT")
    save("in/h_real.nii", IMAGE)
    save("in/head_mask.nii", SMALL.mask)
    save("in/head_noRF.nii", IMAGE)
    with_sidecar("in/i", ImageType=["DERIVED", "PRIMARY", "SUB"])
    Path("in/j.mif").write_text("mrtrix image")
    return {
        "a.nii": "phase",
        "b.nii": "PT",
        "c.nii": "Hz",
        "d.nii": "label",
        "e.hdr": "code 5",
        "f.nrrd": "Slicer",
        "g.mha": "CT",
        "h_real": "magnitude is not",
        "head_mask": "mask",
        "head_noRF": "noise",
        "i.nii": "subtraction",
        "j.mif": "mrconvert",
    }


def assert_listed(reasons, lines):
    for name, word in reasons.items():
        assert any(name in line and word in line.partition(name)[2] for line in lines), name


def test_a_folder_skips_what_is_no_magnitude_and_says_why(mixed):
    printed = succeeds("correct", "in", "-o", "out", "--table", "qc.tsv", *QUICK)
    assert names_in("out", "[!.]*") == ["head.nii"]
    assert "1 corrected, 0 already up to date, 0 failed, 12 skipped" in printed
    assert_listed(mixed, printed.splitlines())
    rows = [row for row in Path("qc.tsv").read_text().splitlines() if "\tskipped\t" in row]
    assert_listed(mixed, rows)


def test_a_bundle_skips_what_is_no_magnitude_and_logs_why(mixed, caplog):
    with caplog.at_level(logging.WARNING):
        assert mbfc.bundles.inputs("in", "out") == [{"scan": "in/head.nii"}]
    assert_listed(mixed, caplog.messages)


def test_a_folder_with_nothing_to_correct_lists_what_it_holds():
    save("in/gre_ph.nii", IMAGE)
    printed = succeeds("correct", "in", "-o", "out", "--report", "qc.html", "--jobs", 2, *QUICK)
    assert "0 corrected" in printed
    assert "phase" in Path("qc.html").read_text()


def test_a_skipped_file_is_still_an_input():
    save("in/a.nii", IMAGE)
    with_intent("in/b.nii", "label")
    Path("out").mkdir()
    Path("out/a.nii").hardlink_to("in/b.nii")
    refuses("correct", "in", "-o", "out", "--overwrite", saying="is an input")


def python_routes(path):
    return [
        lambda: mbfc.correct(path, "n4", iterations=[5]),
        lambda: mbfc.correct(nib.load(path), "n4", iterations=[5]),
        lambda: CorrectBiasField("n4", iterations=[5])(LoadImage(ensure_channel_first=True)(path)),
        lambda: ReferenceVolumed("scan")(LoadScand("scan")({"scan": path})),
    ]


def command_routes(path):
    save("field.nii", np.ones_like(IMAGE))
    return [
        ("correct", path, "-o", "1.nii", *QUICK),
        ("apply", path, "--field", "field.nii", "-o", "2.nii"),
        ("ants", "-i", path, "-o", "3.nii", "-s", 2, "-c", "[2]"),
        ("demo", path, "--method", "n4"),
    ]


def test_phase_that_is_named_is_refused_by_every_route():
    path = with_sidecar("a", ComplexImageComponent="PHASE")
    for words in command_routes(path):
        refuses(*words, saying=["a.nii", "phase"])
    for route in python_routes(path):
        with pytest.raises(mbfc.MbfcError, match="phase"):
            route()


def test_an_image_in_memory_is_known_as_phase_by_its_keys():
    with pytest.raises(mbfc.MbfcError, match="phase"):
        mbfc.correct(with_key("b.nrrd", "0008|0008", "ORIGINAL\\PRIMARY\\P "))


def test_a_map_that_is_named_is_corrected_with_a_warning_by_every_route():
    in_memory = with_intent("a.nii", "estimate")
    for words in command_routes("a.nii"):
        assert "warning: a.nii: it is a computed map" in succeeds(*words)
    assert_same(load("1.nii"), IMAGE / quick_field(IMAGE))
    for route in (*python_routes("a.nii"), lambda: mbfc.correct(in_memory, "n4", iterations=[5])):
        with pytest.warns(mbfc.MbfcWarning, match="computed map"):
            route()


def test_a_noise_scan_is_warned_of_when_it_is_fitted_but_not_when_it_is_divided():
    correct, apply, *_ = command_routes(save("a_noRF.nii", IMAGE))
    assert "warning: a_noRF.nii: it is a noise scan" in succeeds(*correct)
    assert "warning" not in succeeds(*apply)


def test_a_noise_scan_that_is_named_with_its_run_never_gets_a_field_of_its_own():
    words = ("correct", save("a.nii", IMAGE), save("a_noRF.nii", IMAGE[::-1]), "-o", "out", *QUICK)
    assert "1 skipped" in succeeds(*words)
    succeeds(*words, "--share-field")
    assert_same(load("out/a_noRF.nii"), IMAGE[::-1] / quick_field(IMAGE))


def test_a_named_phase_does_not_stop_the_files_beside_it():
    status, printed = cli(
        "correct", save("a.nii", IMAGE), save("a_ph.nii", IMAGE), "-o", "out", *QUICK
    )
    assert (status, names_in("out")) == (1, ["a.nii"])
    assert "error: a_ph.nii: it is a phase image" in printed


def test_a_sidecar_that_is_no_json_is_warned_of():
    save("a.nii", IMAGE)
    Path("a.json").write_text('{"ImageType": ["ORIGINAL", "PRI')
    assert "sidecar is no valid JSON" in succeeds("correct", "a.nii", "-o", "b.nii", *QUICK)


def test_a_sidecar_that_was_not_fetched_is_an_error():
    save("a.nii", IMAGE)
    Path("a.json").symlink_to("absent")
    refuses("correct", "a.nii", "-o", "c.nii", saying=["a.json", "link to nothing"])


def test_a_sidecar_is_read_as_windows_saves_it():
    Path("A.JSON").write_text('{"InstitutionName": "Z\u00fcrich", "ImageType": ["P"]}', "cp1252")
    refuses("correct", save("A.nii", IMAGE), "-o", "b.nii", saying="phase")


def test_parrec_is_split_by_part():
    source = parrec("T1_3echo_mag_real_imag_phase")
    types = np.array(source.header.get_volume_labels()["image_type_mr"])
    assert "phase" in succeeds("correct", "in/a.PAR", "-o", "out", *QUICK)
    assert names_in("out") == ["a.nii.gz", "a_imaginary.nii.gz", "a_real.nii.gz"]
    volumes = source.get_fdata(dtype=np.float32)
    field = quick_field(volumes[..., types == 0], source.affine)[..., None]
    for code, name in enumerate(("a", "a_real", "a_imaginary")):
        assert_same(load(f"out/{name}.nii.gz"), volumes[..., types == code] / field, 1e-4)


def test_a_parrec_file_of_several_parts_stands_for_its_magnitude():
    source = parrec("T1_3echo_mag_real_imag_phase")
    is_magnitude = np.array(source.header.get_volume_labels()["image_type_mr"]) == 0
    magnitudes = source.get_fdata(dtype=np.float32)[..., is_magnitude]
    np.testing.assert_array_equal(read_scan("in/a.PAR").data, magnitudes)


def test_an_image_in_memory_that_mixes_parts_is_refused():
    with pytest.raises(mbfc.MbfcError, match="mix magnitude"):
        mbfc.correct(parrec("T1_3echo_mag_real_imag_phase"))


def test_a_parrec_map_is_skipped():
    parrec("ADC_Map")
    assert "a.PAR: it is a computed map" in succeeds("correct", "in", "-o", "out", *QUICK)
    assert not names_in("out")


@pytest.mark.parametrize("ending", [".nii.gz", ".nrrd"])
def test_a_field_is_applied_to_complex_voxels(ending):
    signal = (IMAGE * np.exp(5j * SMALL.field)).astype(np.complex64)
    save("field.nii", SMALL.field)
    succeeds("apply", save("in.nii", signal), "--field", "field.nii", "-o", "once" + ending)
    succeeds("apply", "once" + ending, "--field", "field.nii", "-o", "twice.nii")
    assert_same(nib.load("twice.nii").dataobj, signal / SMALL.field**2)
    refuses("apply", "in.nii", "--field", "field.nii", "-o", "a.mgz", saying="complex")
    divided = RemoveField()(torch.from_numpy(signal)[None], torch.from_numpy(SMALL.field)[None])
    assert_same(divided[0], signal / SMALL.field)

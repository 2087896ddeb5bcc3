"""The drop-in's flags, messages and inputs."""

import os

import nibabel as nib
import numpy as np
import pytest
import torch
from builders.dicom import VOXELS, enhanced_file, functional_groups
from builders.files import NOISY, QUICK_ANTS, SERIES
from helpers import AFFINE, SMALL, assert_same, load, refuses, save, succeeds

import mbfc
from mbfc.io.masks import aligned
from mbfc.io.read_write import read_scan


@pytest.mark.parametrize(
    ("line", "saying"),
    [
        ("", "OPTIONS"),
        ("-d 3", "no input"),
        ("-i scan.nii.gz --shrink=2", "--shrink=2 is not a flag"),
        ("-i scan.nii.gz -d 5", "-d must be"),
        ("-i scan.nii.gz -d 4", "Pass -d 3"),
        ("-i scan.nii.gz -s 2.5", "whole number"),
        ("-i scan.nii.gz -s 20", "axis 2"),
        ("-i scan.nii.gz -r true", "0 or 1"),
        ("-i scan.nii.gz -c [2,]", "a number"),
        ("-i scan.nii.gz -c [2x2 -o out.nii", "never closed"),
        ("-i scan.nii.gz -b [2x2]", "each of 3 axes"),
        ("-i no.nii", "no.nii: no such file"),
        ("-i scan.nii.gz -x no.nii -o out.nii", "no.nii: no such file"),
        ("-i scan.nii.gz -w small.nii -o out.nii", "small.nii: its grid"),
        ("-i scan.nii.gz -o scan.nii.gz/out.nii", "not a folder"),
    ],
)
def test_what_ants_fails_on_silently_is_named(scan, line, saying):
    save("small.nii", np.ones((4, 4, 4)))
    refuses("ants", *line.split(), saying=saying)


def test_the_version_reads_as_that_of_ants():
    assert succeeds("ants", "--version").startswith("ANTs Version: 2.6.5")


def test_the_long_help_adds_each_flags_meaning():
    assert "Report progress" in succeeds("ants", "--help")
    assert "Report progress" not in succeeds("ants", "-h")


def test_an_empty_mask_copies_the_input_with_a_warning():
    save("empty.nii", np.zeros_like(NOISY))
    printed = succeeds("ants", "-i", save("a.nii", NOISY), "-x", "empty.nii", "-o", "b.nii")
    assert "select no voxel" in printed
    np.testing.assert_array_equal(load("b.nii"), NOISY)


def test_the_corrected_image_may_replace_the_input():
    succeeds("ants", "-i", save("a.nii", NOISY), "-o", "[a.nii,field.nii]", *QUICK_ANTS)
    assert load("field.nii").std() > 0.001
    assert_same(load("a.nii") * load("field.nii"), NOISY)


def test_the_field_may_not_replace_the_input():
    refuses("ants", "-i", save("a.nii", NOISY), "-o", "[b.nii,a.nii]", saying="is an input")


def test_voxels_that_are_not_finite_are_read_as_0_as_itk_reads_them():
    image = NOISY.copy()
    image[0, 0, :3] = [np.nan, np.inf, -np.inf]
    succeeds("ants", "-i", save("a.nii", image), "-o", "[b.nii,field.nii]", *QUICK_ANTS)
    assert_same(load("b.nii") * load("field.nii"), np.nan_to_num(image, posinf=0, neginf=0))


def test_only_the_first_volume_of_a_series_is_corrected_without_d_4():
    printed = succeeds(
        "ants", "-i", save("a.nii", SERIES + 1), "-o", "[b.nii,field.nii]", *QUICK_ANTS
    )
    assert "only its first 3D part" in printed
    assert_same(load("b.nii") * load("field.nii"), SERIES[..., 0] + 1)


@pytest.mark.parametrize("shape", [(24, 20, 16), (24, 20, 16, 2)])
def test_the_drop_in_takes_a_shear(shape):
    sheared = AFFINE.copy()
    sheared[0, 1] = 4e-3
    data = np.broadcast_to(NOISY.T, shape[::-1]).T.copy()
    for name, affine in (("plain", AFFINE), ("sheared", sheared)):
        save(f"{name}.nii", data, affine)
        save("mask.nii", data > 20, affine)
        words = ("-i", f"{name}.nii", "-x", "mask.nii", "-o", f"{name}_out.nii", "-s", 1)
        succeeds("ants", "-d", len(shape), *words, "-c", "[3]")
    assert_same(load("sheared_out.nii"), load("plain_out.nii"))
    np.testing.assert_allclose(nib.load("sheared_out.nii").affine, sheared, atol=1e-5)


@pytest.mark.parametrize(
    ("words", "warns"),
    [
        ("", False),
        ("-r 1", True),
        ("--rescale-intensities -w mask.nii", True),
        ("-r 0", False),
        ("-r 1 -x mask.nii", False),
    ],
)
def test_rescaling_without_a_mask_brings_a_warning(words, warns):
    save("mask.nii", SMALL.mask)
    printed = succeeds(
        "ants", "-i", save("a.nii", NOISY), "-o", "b.nii", *QUICK_ANTS, *words.split()
    )
    assert ("-r 1 has no effect" in printed) == warns


def test_only_where_the_mask_is_1_is_the_result_rescaled():
    words = ("-x", save("labels.nii", SMALL.labels), "-o", "[b.nii,field.nii]", *QUICK_ANTS)
    succeeds("ants", "-i", save("a.nii", NOISY), *words)
    is_only_divided = np.isclose(load("b.nii") * load("field.nii"), NOISY, rtol=1e-5)
    assert is_only_divided[SMALL.labels > 1].all()
    assert not is_only_divided[SMALL.labels == 1].any()


def test_rescaling_without_a_mask_changes_no_voxel():
    succeeds("ants", "-i", save("a.nii", NOISY), "-o", "plain.nii", *QUICK_ANTS)
    succeeds("ants", "-i", "a.nii", "-o", "asked.nii", "-r", 1, *QUICK_ANTS)
    np.testing.assert_array_equal(load("asked.nii"), load("plain.nii"))


def test_itks_thread_variable_outranks_nslots(scan, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    monkeypatch.delenv("ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", raising=False)
    for name, count in (("NSLOTS", 3), ("ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", 2)):
        monkeypatch.setenv(name, str(count))
        succeeds("ants", "-i", scan, "-c", "[1]")
        assert torch.get_num_threads() == count


def test_a_variable_swaps_the_method_and_says_so(scan, monkeypatch):
    monkeypatch.setenv("MBFC_ANTS_METHOD", "default")
    printed = succeeds("ants", "-i", scan, "-w", "mask.nii.gz", "-o", "out.nii", *QUICK_ANTS)
    assert "pairfit" in printed
    assert "no effect: -s -c." in printed
    assert_same(load("out.nii"), mbfc.correct(scan, mask="mask.nii.gz").corrected.get_fdata())


def test_an_unknown_method_in_that_variable_is_refused(scan, monkeypatch):
    monkeypatch.setenv("MBFC_ANTS_METHOD", "best")
    refuses("ants", "-i", scan, saying="MBFC_ANTS_METHOD is 'best'")


@pytest.mark.parametrize("order", [range(8), [3, 0, 7, 5, 1, 6, 2, 4]], ids=["stored", "shuffled"])
def test_the_frames_of_a_dicom_file_come_out_where_they_lie(order):
    frames = [(VOXELS[index] + 1, functional_groups(index)) for index in order]
    enhanced_file("a.dcm", frames)
    succeeds("ants", "-i", "a.dcm", "-o", "[b.nii,field.nii]", "-s", 1, "-c", "[1]")
    scan = read_scan("a.dcm")
    corrected, field = (aligned(read_scan(name), scan) for name in ("b.nii", "field.nii"))
    assert_same(corrected * field, scan.data)

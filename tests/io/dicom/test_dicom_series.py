"""Which scans a set of DICOM files holds: series, echoes, parts, and which share a field."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from builders.dicom import (
    LATE,
    VOXELS,
    add_private,
    as_read,
    classic,
    enhanced,
    rewrite_as_implicit,
    scans_found,
    series,
)
from helpers import QUICK, assert_same, load, names_in, refuses, succeeds
from monai.transforms import LoadImage

import mbfc
from mbfc.io.discovery.folder_survey import survey_folder
from mbfc.io.discovery.selection import select
from mbfc.io.read_write import read_scan

SPLIT = {"ImageType": ["ORIGINAL", "PRIMARY", "M", "MFSPLIT"], "ProtocolName": "run"}


def assert_one_field(outputs):
    """Each output is its source over the field of the mean of ``VOXELS`` and ``LATE``."""
    mean = (as_read(VOXELS) + as_read(LATE)) / 2
    source = nib.Nifti1Image(mean, nib.load(next(iter(outputs))).affine)
    field = mbfc.correct(source, "n4", iterations=[5]).field.get_fdata()
    for name, voxels in outputs.items():
        assert_same(load(name), as_read(voxels) / field, 1e-3)


def group_sizes():
    groups, _ = select(survey_folder(Path("in")).entries)
    return [len(group) for group in groups]


def write_two_series():
    classic("in")
    classic("in", SeriesInstanceUID="1.2.3.5", SeriesNumber=5, SeriesDescription="../T2")


def test_each_series_gets_an_output_with_a_safe_name():
    write_two_series()
    succeeds("correct", "in", "-o", "out", *QUICK)
    assert names_in("out") == ["series4_T1_w.nii.gz", "series5_T2.nii.gz"]


def test_several_series_for_one_output_are_listed():
    write_two_series()
    refuses("correct", "in", "-o", "out.nii", saying=["series4_T1_w (8 files)", "series5_T2"])


def test_series_of_one_name_are_told_apart_as_the_first_release_did():
    series("a{}", axes=np.eye(3))
    series("b{}", axes=np.eye(3), SeriesInstanceUID="1.2.3.5")
    assert list(scans_found()[0]) == ["series4_T1_w_074fa7", "series4_T1_w_02c391"]


def test_a_slice_that_was_copied_twice_counts_once():
    series("{}")
    shutil.copy("in/3", "in/copy")
    np.testing.assert_array_equal(read_scan("in").data, as_read(VOXELS))


def test_slices_that_share_an_identity_but_not_their_pixels_are_no_copies():
    for volume, voxels in enumerate((VOXELS, LATE), start=1):
        series(f"{volume}_{{}}", voxels, SOPInstanceUID="1.1", TemporalPositionIdentifier=volume)
    expected = np.stack([as_read(VOXELS), as_read(LATE)], -1)
    np.testing.assert_array_equal(read_scan("in").data, expected)


def write_echoes_and_parts(numbered):
    for echo, voxels in ((1, VOXELS), (2, LATE)):
        timing = {"EchoTime": 5 * echo}
        if numbered:
            timing["EchoNumbers"] = echo
        series(f"m{echo}_{{}}", voxels, **timing)
        series(f"p{echo}_{{}}", voxels, ImageType=["ORIGINAL", "PRIMARY", "P"], **timing)
    series("r{}", LATE, ImageType=["ORIGINAL", "PRIMARY", "R"], EchoTime=5)


@pytest.mark.parametrize("numbered", [True, False])
def test_classic_echoes_and_parts_share_one_field(numbered):
    write_echoes_and_parts(numbered)
    assert succeeds("correct", "in", "-o", "out", *QUICK).count("it is a phase image") == 2
    sources = {"": VOXELS, "_e2": LATE, "_real": LATE}
    assert len(names_in("out")) == 3
    assert_one_field({f"out/series4_T1_w{end}.nii.gz": voxels for end, voxels in sources.items()})


def test_python_returns_the_echoes_and_parts_of_a_folder_in_order():
    write_echoes_and_parts(numbered=True)
    succeeds("correct", "in", "-o", "out", *QUICK)
    with pytest.warns(mbfc.MbfcWarning, match="skipped: it is a phase"):
        results = mbfc.correct_together("in", "n4", iterations=[5])
    for result, ending in zip(results, ("", "_real", "_e2"), strict=True):
        assert_same(result.corrected.dataobj, load(f"out/series4_T1_w{ending}.nii.gz"))


def test_a_real_part_in_a_series_of_its_own_finds_its_magnitude():
    moment = {"ProtocolName": "gre", "AcquisitionTime": "101500"}
    series("m{}", **moment)
    series("r{}", LATE, SeriesInstanceUID="1.9", ComplexImageComponent="REAL", **moment)
    assert group_sizes() == [2]


def test_the_series_of_a_split_run_share_one_field():
    for number, voxels in ((1, VOXELS), (2, LATE)):
        identity = {"SeriesInstanceUID": f"1.{number}", "SeriesNumber": number}
        series(f"{number}_{{}}", voxels, SeriesTime="101500", **identity, **SPLIT)
    succeeds("correct", "in", "-o", "out", *QUICK)
    assert_one_field({"out/series1_T1_w.nii.gz": VOXELS, "out/series2_T1_w.nii.gz": LATE})


@pytest.mark.parametrize(
    "difference",
    [
        {"SeriesTime": "102500"},
        {"ProtocolName": "other"},
        {"StudyInstanceUID": "1.7"},
        {"ImageType": ["ORIGINAL", "PRIMARY", "M"]},
        {"ImageType": ["ORIGINAL", "PRIMARY", "M", "NORM", "MFSPLIT"]},
    ],
    ids=str,
)
def test_series_of_different_runs_keep_their_own_fields(difference):
    run = {**SPLIT, "SeriesTime": "101500"}
    series("a{}", VOXELS[:2], SeriesInstanceUID="1.1", **run)
    series("b{}", VOXELS[:2], SeriesInstanceUID="1.2", **run | difference)
    assert group_sizes() == [1, 1]


def write_enhanced_echoes_and_parts():
    frames = ((5, "MAGNITUDE"), (9, "MAGNITUDE"), (5, "PHASE"), (9, "IMAGINARY"))
    groups = [
        {
            "MREchoSequence": {"EffectiveEchoTime": time},
            "MRImageFrameTypeSequence": {"ComplexImageComponent": part},
        }
        for time, part in frames
    ]
    enhanced([VOXELS, LATE, VOXELS // 7, LATE // 3], groups)


def test_an_enhanced_file_is_split_by_echo_and_part():
    write_enhanced_echoes_and_parts()
    assert "gre_ph.dcm: it is a phase" in succeeds("correct", "in/gre.dcm", "-o", "out", *QUICK)
    sources = {"": VOXELS, "_e2": LATE, "_e2_imaginary": LATE // 3}
    assert_one_field({f"out/gre{ending}.nii.gz": voxels for ending, voxels in sources.items()})


def test_the_echoes_of_an_enhanced_file_are_the_volumes_of_one_output():
    write_enhanced_echoes_and_parts()
    scan = read_scan("in/gre.dcm")
    np.testing.assert_array_equal(scan.data, np.stack([as_read(VOXELS), as_read(LATE)], -1))
    assert "2 echoes" in scan.warnings[0]


@pytest.mark.parametrize(
    ("attributes", "reason"),
    [
        ({"Modality": "PT"}, "modality is PT"),
        ({"ImageType": ["DERIVED", "PRIMARY", "DIFFUSION", "ADC"]}, "ImageType ADC"),
        ({"ComplexImageComponent": "PHASE"}, "phase image"),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "PERFUSION_FFE", "PERFUSION", "FFE"]}, "PERFUSION"),
        ({"ImageType": ["DERIVED", "PRIMARY", "SUB"], "RescaleIntercept": -2048}, "subtraction"),
        ({"ImageType": ["DERIVED", "SECONDARY"], "RescaleIntercept": -2048}, "negative"),
    ],
)
def test_a_series_that_is_no_magnitude_is_skipped_beside_a_scan(attributes, reason):
    series("mr{}", VOXELS[:2])
    series("other{}", VOXELS[:2], SeriesInstanceUID="1.8", SeriesNumber=8, **attributes)
    scans, (skip,) = scans_found()
    assert list(scans) == ["series4_T1_w"]
    assert reason in skip


@pytest.mark.parametrize(
    ("origin", "difference", "is_skipped"),
    [("DERIVED", True, True), ("DERIVED", False, False), ("ORIGINAL", True, False)],
)
def test_a_signed_series_is_skipped_only_if_it_is_derived_and_much_of_it_is_negative(
    origin, difference, is_skipped
):
    voxels = VOXELS.astype("<i2")
    if difference:
        voxels = voxels - voxels[:, ::-1]
    series("{}", voxels, ImageType=[origin, "SECONDARY"], PixelRepresentation=1)
    scans, skips = scans_found()
    assert (len(scans), len(skips)) == ((0, 1) if is_skipped else (1, 0))


def test_another_modality_that_is_named_is_corrected_with_a_warning():
    series("{}", Modality="PT")
    assert "warning: in: it is not an MR" in succeeds("correct", "in", "-o", "a.nii", *QUICK)


def test_a_phase_series_that_is_named_is_refused_by_every_route():
    series("{}", ComplexImageComponent="PHASE")
    refuses("correct", "in", "-o", "b.nii", saying="phase image")
    for source in ("in", LoadImage(reader="PydicomReader")("in")):
        with pytest.raises(mbfc.MbfcError, match="phase image"):
            mbfc.correct(source)


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize(("sequence", "part", "reason"), [("B0map", 0, "Hz"), ("gre", 1, "phase")])
def test_ge_marks_its_parts_in_private_tags(implicit, sequence, part, reason):
    def marked_as(image_type):
        def edit(image, _):
            add_private(image, 0x19, "GEMS_ACQU_01", (0x9E, "LO", sequence))
            add_private(image, 0x21, "GEMS_RELA_01", (0x4F, "SS", 8))
            add_private(image, 0x43, "GEMS_PARM_01", (0x2F, "SS", image_type))

        return edit

    ge = {"Manufacturer": "GE MEDICAL SYSTEMS", "ImageType": ["ORIGINAL", "PRIMARY", "OTHER"]}
    series("a{}", LATE, edit=marked_as(part), **ge)
    series("b{}", first=9, edit=marked_as(0), **ge)
    if implicit:
        rewrite_as_implicit("in")
    scans, (skip,) = scans_found()
    np.testing.assert_array_equal(scans["series4_T1_w"].data, as_read(VOXELS))
    assert reason in skip


def test_what_one_output_leaves_out_is_listed_as_skipped_and_not_as_a_warning():
    series("m{}")
    series("p{}", LATE, ImageType=["ORIGINAL", "PRIMARY", "P"])
    printed = succeeds("correct", "in", "-o", "out.nii", *QUICK)
    assert "it is a phase image" in printed
    assert "warning" not in printed

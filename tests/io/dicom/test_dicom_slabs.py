"""What lies in different places within one series: slabs, planes and pictures."""

from pathlib import Path

import numpy as np
import pytest
from builders.dicom import (
    DIRECTIONS,
    OBLIQUE,
    VOXELS,
    as_read,
    enhanced_file,
    functional_groups,
    in_colour,
    scans_found,
    series,
)
from helpers import QUICK, names_in, refuses, succeeds

from mbfc import MbfcError
from mbfc.io.read_write import read_scan

SAGITTAL = DIRECTIONS["sagittal"]
LOCALISER = ["DERIVED", "SECONDARY", "LOCALIZER"]


def stack(stack_id, voxels, first_position, axes=OBLIQUE):
    """Return the frames of one stack of an enhanced file."""
    content = {"StackID": stack_id}
    return [
        (pixels, functional_groups(first_position + index, axes, FrameContentSequence=content))
        for index, pixels in enumerate(voxels)
    ]


def test_rounding_in_the_cosines_does_not_split_a_series():
    def tilt(image, index):
        sine = 0.125 + 2e-6 * (-1) ** index
        image.ImageOrientationPatient = [0.9921567, f"{sine:.7f}", 0, f"{-sine:.7f}", 0.9921567, 0]

    series("{}", edit=tilt, axes=np.eye(3))
    np.testing.assert_array_equal(read_scan("in").data, as_read(VOXELS))


def test_each_plane_of_a_classic_series_is_a_scan():
    series("a{}")
    series("b{}", VOXELS[:3], axes=SAGITTAL)
    scans, _ = scans_found()
    assert [scan.data.shape[2] for scan in scans.values()] == [8, 3]


@pytest.mark.parametrize(
    ("first_position", "axes"),
    [(4, np.eye(3)), (7, OBLIQUE), (2, OBLIQUE)],
    ids=["at an angle", "with a gap", "overlapping"],
)
@pytest.mark.parametrize("step", [1, -1])
def test_each_stack_of_an_enhanced_file_is_a_scan_in_its_own_place(first_position, axes, step):
    second = stack("2", VOXELS[4:], first_position, axes)
    enhanced_file("in/two.dcm", [*stack("1", VOXELS[:4], 0), *second][::step])
    enhanced_file("second.dcm", second)
    scans, _ = scans_found()
    np.testing.assert_array_equal(scans["two_stack1.dcm"].data, as_read(VOXELS[:4]))
    np.testing.assert_array_equal(scans["two_stack2.dcm"].data, as_read(VOXELS[4:]))
    np.testing.assert_array_equal(scans["two_stack2.dcm"].affine, read_scan("second.dcm").affine)


def test_two_stacks_need_a_folder_as_the_output():
    enhanced_file("two.dcm", stack("1", VOXELS[:4], 0) + stack("2", VOXELS[4:], 9))
    refuses("correct", "two.dcm", "-o", "out.nii", saying="Give a folder")
    succeeds("correct", "two.dcm", "-o", "out", *QUICK)
    assert names_in("out") == ["two_stack1.nii.gz", "two_stack2.nii.gz"]


def test_stacks_that_continue_one_another_are_one_scan():
    enhanced_file("two.dcm", stack("1", VOXELS[:4], 0) + stack("2", VOXELS[4:], 4))
    np.testing.assert_array_equal(read_scan("two.dcm").data, as_read(VOXELS))


def test_stacks_in_one_place_are_volumes():
    enhanced_file("two.dcm", stack("1", VOXELS[:4], 0) + stack("2", VOXELS[4:], 0))
    np.testing.assert_array_equal(read_scan("two.dcm").data[..., 1], as_read(VOXELS[4:]))


def test_a_stack_that_repeats_part_of_another_has_lost_slices():
    enhanced_file("in/two.dcm", stack("1", VOXELS[:4], 0) + stack("2", VOXELS[4:7], 0))
    with pytest.raises(MbfcError, match="missing from 1 of 2 volumes"):
        scans_found()


@pytest.mark.parametrize(
    ("pixels", "attributes"),
    [
        (VOXELS[:1], {"axes": SAGITTAL, "ImageType": LOCALISER}),
        (VOXELS[:3], {"axes": SAGITTAL, "ImageType": LOCALISER}),
        (VOXELS[:1], {"ImageType": LOCALISER, "EchoTime": 3}),
        (VOXELS[:1], {"axes": SAGITTAL}),
        (VOXELS[:1, :20], {}),
    ],
    ids=["marked", "several", "same plane", "other plane", "other size"],
)
def test_a_picture_of_the_plan_is_left_out_of_its_series(pixels, attributes):
    series("a{}", pixels, first=20, **attributes)
    series("b{}")
    scan = read_scan("in")
    np.testing.assert_array_equal(scan.data, as_read(VOXELS))
    assert "a picture for viewing" in scan.warnings[0]
    assert list(scans_found()[0]) == ["series4_T1_w"]


def test_a_localiser_frame_is_left_out_of_an_enhanced_file():
    enhanced_file("a.dcm", stack("2", VOXELS[:1], 0, SAGITTAL) + stack("1", VOXELS, 0))
    np.testing.assert_array_equal(read_scan("a.dcm").data, as_read(VOXELS))


def test_a_picture_among_files_that_are_all_named_is_skipped():
    series("a{}")
    series("b{}", VOXELS[:1], axes=SAGITTAL, edit=in_colour)
    printed = succeeds("correct", *Path("in").iterdir(), "-o", "out", *QUICK)
    assert names_in("out") == ["series4_T1_w.nii.gz"]
    assert "1 skipped" in printed


def test_a_series_that_is_a_localiser_throughout_is_corrected():
    for plane, axes in DIRECTIONS.items():
        series(f"{plane}{{}}", VOXELS[:1], axes=axes, ImageType=LOCALISER)
    scans, skips = scans_found()
    assert (len(scans), skips) == (3, [])


def in_false_colour(image, _):
    image.PhotometricInterpretation = "PALETTE COLOR"


def with_one_coloured_slice(image, index):
    in_colour(image, index, tint=2 if index == 3 else 1)


@pytest.mark.parametrize("edit", [in_colour, in_false_colour, with_one_coloured_slice])
def test_a_series_in_colour_is_skipped_beside_a_scan(edit):
    series("a{}", VOXELS[:2])
    series("b{}", edit=edit, SeriesInstanceUID="1.8", SeriesNumber=8)
    scans, skips = scans_found()
    assert list(scans) == ["series4_T1_w"]
    assert skips == ["it is a picture for viewing (it is in colour), and no scan."]


def test_a_series_in_colour_that_is_named_is_refused():
    series("{}", edit=in_colour)
    refuses("correct", "in", "-o", "out.nii", saying="colour image")

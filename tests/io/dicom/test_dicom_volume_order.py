"""Every slice lands in its own volume, however files and frames are named, numbered and stored."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from builders.dicom import (
    add_private,
    as_read,
    assert_like_dcm2niix,
    enhanced_file,
    functional_groups,
    rewrite_as_implicit,
    series,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from mbfc import MbfcError
from mbfc.io.read_write import read_scan

VOLUMES, SLICES = 3, 4
# Each pixel has a value of its own.
RUN = np.arange(1, VOLUMES * SLICES * 30 + 1, dtype="<u2").reshape(VOLUMES, SLICES, 6, 5)
# Instance numbers, indexed (volume, slice).
VOLUME_AFTER_VOLUME = np.arange(1, 13).reshape(VOLUMES, SLICES)
SLICE_AFTER_SLICE = np.arange(1, 13).reshape(SLICES, VOLUMES).T
UNEQUAL_PACKAGES = np.array([[1, 2, 10, 3], [4, 5, 11, 6], [7, 8, 12, 9]])
SHUFFLED = np.array([[10, 5, 12, 4], [1, 9, 6, 11], [2, 7, 3, 8]])


def write_run(instances, describe=None, **attributes):
    """Write ``RUN`` as a classic series. ``describe(image, volume, index)`` adds to each file."""
    for volume, voxels in enumerate(RUN):

        def edit(image, index, volume=volume):
            image.InstanceNumber = int(instances[volume, index])
            if describe:
                describe(image, volume, index)

        series(f"{VOLUMES - volume}_{{}}", voxels, edit=edit, **attributes)


def assert_run_is_read(order=(0, 1, 2)):
    expected = np.stack([as_read(RUN[volume]) for volume in order], axis=-1)
    np.testing.assert_array_equal(read_scan("in").data, expected)


def add_philips_numbers(image, *elements):
    """Philips' fifth private block starts at (2005,1400)."""
    image.Manufacturer = "Philips"
    image.add_new((0x2005, 0x0014), "LO", "Philips MR Imaging DD 005")
    add_private(image, 0x2005, "Philips MR Imaging DD 005", *elements)


def by_temporal_position(image, volume, _):
    image.Manufacturer = "Philips"
    image.TemporalPositionIdentifier = volume + 1


def by_diffusion_numbers(image, volume, _):
    b_value_number, direction_number = [(1, 3), (2, 1), (2, 2)][volume]
    add_philips_numbers(image, (0x12, "IS", b_value_number), (0x13, "IS", direction_number))


def by_asl_label(image, volume, _):
    image.TemporalPositionIdentifier = 1 + volume // 2
    add_philips_numbers(image, (0x29, "CS", "LBL" if volume % 2 else "CTL"))


def by_acquisition_number(image, volume, _):
    image.AcquisitionNumber = volume + 1


def by_time(image, volume, index):
    image.AcquisitionTime = f"1015{10 * volume + index:02}.5"


def by_time_past_midnight(image, volume, index):
    seconds = 48 + 10 * volume + index
    image.AcquisitionTime = f"2359{seconds}" if seconds < 60 else f"0000{seconds - 60:02}"


def by_b_value(image, volume, _):
    image.DiffusionBValue = 500.0 * volume


def by_inversion_time(image, volume, _):
    image.InversionTime = 300 * (volume + 1)


CLUES = [
    by_temporal_position,
    by_diffusion_numbers,
    by_asl_label,
    by_acquisition_number,
    by_time,
    by_time_past_midnight,
    by_b_value,
    by_inversion_time,
]


@pytest.mark.parametrize("clue", CLUES)
def test_shuffled_instance_numbers_give_way_to_what_the_frames_say(clue):
    write_run(SHUFFLED, clue)
    assert_run_is_read()


def test_philips_diffusion_numbers_are_read_without_value_representations():
    write_run(SHUFFLED, by_diffusion_numbers)
    rewrite_as_implicit("in")
    assert_run_is_read()


@pytest.mark.parametrize("clue", [by_temporal_position, by_diffusion_numbers])
def test_a_shuffled_philips_series_is_ordered_as_by_dcm2niix(clue):
    write_run(SHUFFLED, clue, Manufacturer="Philips")
    assert_like_dcm2niix("in")


@pytest.mark.parametrize("clue", [by_temporal_position, by_time, by_b_value])
def test_instance_numbers_that_look_orderly_give_way_too(clue):
    swapped = VOLUME_AFTER_VOLUME.copy()
    swapped[:, 2] = swapped[::-1, 2]
    write_run(swapped, clue)
    assert_run_is_read()


@pytest.mark.parametrize("instances", [VOLUME_AFTER_VOLUME, SLICE_AFTER_SLICE, UNEQUAL_PACKAGES])
def test_instance_numbers_with_a_pattern_decide_where_nothing_else_does(instances):
    write_run(instances)
    assert_run_is_read()


def test_a_loop_over_slices_between_two_loops_over_volumes_is_a_pattern():
    run = np.concatenate([RUN, 2 * RUN[:1]])
    for volume, first in enumerate((1, 2, 9, 10)):

        def number(image, index, first=first):
            image.InstanceNumber = first + 2 * index

        series(f"{4 - volume}_{{}}", run[volume], edit=number)
    np.testing.assert_array_equal(read_scan("in").data, np.stack(list(map(as_read, run)), -1))


@pytest.mark.parametrize("instances", [SHUFFLED, np.ones((VOLUMES, SLICES))])
def test_a_series_whose_order_cannot_be_known_is_refused(instances):
    write_run(instances)
    with pytest.raises(MbfcError, match=r"which volume each belongs to.*dcm2niix"):
        read_scan("in")


def test_a_clue_that_leaves_two_volumes_alike_does_not_settle_the_order():
    write_run(SHUFFLED, lambda image, volume, index: by_b_value(image, min(volume, 1), index))
    with pytest.raises(MbfcError, match="dcm2niix"):
        read_scan("in")


@pytest.mark.parametrize("clue", [by_temporal_position, by_diffusion_numbers, by_time])
def test_numbers_and_times_order_whole_volumes_against_their_instance_numbers(clue):
    write_run(VOLUME_AFTER_VOLUME[[1, 2, 0]], clue)
    assert_run_is_read()


def test_whole_philips_diffusion_volumes_are_ordered_as_by_dcm2niix():
    def describe(image, volume, index):
        by_diffusion_numbers(image, volume, index)
        image.DiffusionBValue = 1000.0 * bool(volume)
        image.DiffusionGradientOrientation = [float(volume == 1), float(volume == 2), 0.0]

    write_run(VOLUME_AFTER_VOLUME[[1, 2, 0]], describe)
    assert_like_dcm2niix("in")


@pytest.mark.parametrize("setting", [by_b_value, by_inversion_time])
def test_whole_volumes_with_settings_of_their_own_keep_their_stored_order(setting):
    def describe(image, volume, index):
        setting(image, volume, index)
        by_time(image, volume, index)

    write_run(VOLUME_AFTER_VOLUME[[1, 2, 0]], describe)
    assert_run_is_read(order=(2, 0, 1))


def test_a_trigger_time_that_wanders_does_not_reorder_anything():
    def gate(image, volume, index):
        image.TriggerTime = 400 + 50 * index + (7 * volume + 5 * index) % 11

    write_run(VOLUME_AFTER_VOLUME, gate)
    assert_run_is_read()


def test_each_b_value_stays_with_its_volume():
    def describe(image, volume, index):
        by_temporal_position(image, volume, index)
        image.DiffusionBValue = [1000.0, 0.0, 500.0][volume]

    write_run(SHUFFLED, describe)
    assert read_scan("in").bvals.tolist() == [1000, 0, 500]


ANY_ORDER = st.permutations(range(VOLUMES * SLICES))


@settings(max_examples=10)
@given(ANY_ORDER, ANY_ORDER)
def test_no_naming_or_numbering_of_files_changes_what_is_read(instances, names):
    shutil.rmtree("in", ignore_errors=True)
    write_run(1 + np.reshape(instances, (VOLUMES, SLICES)), by_temporal_position)
    affine = read_scan("in").affine
    for path, name in zip(sorted(Path("in").iterdir()), names, strict=True):
        path.rename(f"in/IM{name}")
    assert_run_is_read()
    np.testing.assert_array_equal(read_scan("in").affine, affine)


@given(ANY_ORDER, st.booleans(), st.integers(1, VOLUMES * SLICES))
def test_no_order_of_enhanced_frames_changes_what_is_read(order, time_first, in_first_file):
    frames = []
    for number in order:
        volume, index = divmod(number, SLICES)
        indices = [volume + 1, index + 1] if time_first else [1, index + 1, volume + 1]
        groups = functional_groups(index, FrameContentSequence={"DimensionIndexValues": indices})
        frames.append((RUN[volume, index], groups))
    shutil.rmtree("in", ignore_errors=True)
    enhanced_file("in/1.dcm", frames[:in_first_file])
    if frames[in_first_file:]:
        enhanced_file("in/2.dcm", frames[in_first_file:], InstanceNumber=2)
    assert_run_is_read()

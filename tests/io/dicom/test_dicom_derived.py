"""``--dicom`` writes the corrected voxels as a derived series."""

from pathlib import Path

import numpy as np
import pydicom
import pytest
from builders.dicom import (
    DIRECTIONS,
    LATE,
    VOXELS,
    as_read,
    assert_like_dcm2niix,
    classic,
    enhanced,
    in_colour,
    series,
)
from helpers import QUICK, cli, load, refuses, save, succeeds

from mbfc.io.read_write import read_scan

OUTPUT = "out/series4_T1_w"
ROUNDING = 0.51
# Correction lifts the brightest of these voxels above what 16 bits hold.
FULL_RANGE = np.minimum(VOXELS.astype(float) * 19, 65535).astype("<u2")


def derive(*words):
    return succeeds("correct", "in", "-o", "out", "--dicom", *words, *QUICK)


def images_in(folder=OUTPUT):
    images = [pydicom.dcmread(path) for path in Path(folder).iterdir()]
    return sorted(images, key=lambda image: image.InstanceNumber)


def stored_in(folder=OUTPUT):
    return np.array([image.pixel_array for image in images_in(folder)], float)


def corrected_as_nifti():
    succeeds("correct", "in", "-o", "out.nii", *QUICK)
    return load("out.nii")


@pytest.mark.parametrize("axes", DIRECTIONS.values(), ids=DIRECTIONS)
def test_dcm2niix_reads_a_derived_3d_series_as_the_nifti_output(axes):
    classic("in", axes, philips=True, MRAcquisitionType="3D")
    derive()
    converted = assert_like_dcm2niix("out").get_fdata()
    np.testing.assert_allclose(converted, corrected_as_nifti(), atol=ROUNDING)


def test_a_derived_series_has_new_uids_in_the_same_study():
    series("{}")
    derive()
    images = images_in("in") + images_in()
    assert len({image.SOPInstanceUID for image in images}) == 16
    assert len({image.SeriesInstanceUID for image in images}) == 2
    derived = images[-1]
    assert derived.ImageType == ["DERIVED", "SECONDARY", "M"]
    assert (derived.StudyInstanceUID, derived.SeriesNumber) == ("1.2.3", 10004)


def test_a_derived_series_is_redone_only_when_the_settings_change():
    series("{}")
    derive()
    assert "1 already up to date" in derive()
    assert "1 corrected" in derive("-O", "shrink=3")


def test_values_beyond_16_bits_are_not_clipped():
    series("{}", FULL_RANGE)
    derive()
    expected = corrected_as_nifti()
    assert expected.max() > 65535
    np.testing.assert_allclose(read_scan(OUTPUT).data, expected, atol=expected.max() / 65535)


def test_small_values_keep_the_precision_of_their_source():
    series("{}", RescaleSlope=0.001, RescaleIntercept=0)
    derive()
    np.testing.assert_allclose(read_scan(OUTPUT).data, corrected_as_nifti(), atol=ROUNDING / 1000)


def test_a_real_part_keeps_its_sign():
    series("m{}")
    series("r{}", ImageType=["ORIGINAL", "PRIMARY", "R"], RescaleSlope=-1, RescaleIntercept=0)
    derive()
    np.testing.assert_array_equal(stored_in(f"{OUTPUT}_real"), -stored_in())


@pytest.mark.parametrize(
    ("voxels", "scaling"),
    [(VOXELS, {}), (FULL_RANGE, {}), (VOXELS, {"RescaleSlope": 500, "RescaleIntercept": 0})],
    ids=["plain", "beyond 16 bits", "far beyond"],
)
def test_stored_values_keep_the_ratio_of_the_echoes(voxels, scaling):
    series("a{}", voxels, EchoNumbers=1, **scaling)
    series("b{}", voxels // 4, EchoNumbers=2, **scaling)
    derive()
    ratio = stored_in(f"{OUTPUT}_e2").sum() / stored_in().sum()
    assert ratio == pytest.approx(0.25, rel=1e-3)


@pytest.mark.parametrize(
    ("voxels", "slope"), [(VOXELS, None), (FULL_RANGE, None), (VOXELS, 2.5), (VOXELS, 0.5)]
)
def test_the_window_shows_the_tissue_with_and_without_the_slope(voxels, slope):
    series("{}", voxels, RescaleSlope=slope)
    derive()
    image = images_in()[0]
    stored = stored_in()[VOXELS > 0]
    for tissue in (stored, stored * image.RescaleSlope):
        assert np.mean(np.abs(tissue - image.WindowCenter) <= image.WindowWidth / 2) > 0.99
        assert np.ptp(tissue) > image.WindowWidth / 4


def test_a_backslash_in_the_description_stays_as_it_was_typed():
    series("{}", SeriesDescription="T2\\FLAIR")
    derive()
    assert b"T2\\FLAIR mbfc" in Path("out/series4_T2_FLAIR/00001.dcm").read_bytes()


def test_files_that_state_one_frame_are_classic():
    series("{}", NumberOfFrames=1)
    derive()
    np.testing.assert_allclose(read_scan(OUTPUT).data, corrected_as_nifti(), atol=ROUNDING)


@pytest.mark.parametrize("acquisition", ["2D", "3D"])
def test_frames_without_a_position_are_written_as_they_lay(acquisition):
    def without_position(image, _):
        del image.ImagePositionPatient

    series("{}", LATE, edit=without_position, MRAcquisitionType=acquisition)
    derive("--field", "fields")
    field = load("fields/series4_T1_w.nii.gz").T
    np.testing.assert_allclose(stored_in(), LATE / field, atol=ROUNDING)


def test_grey_in_three_channels_is_written_as_one():
    series("{}", edit=lambda image, index: in_colour(image, index, tint=1))
    derive()
    assert images_in()[0].PhotometricInterpretation == "MONOCHROME2"
    assert read_scan(OUTPUT).data.shape == as_read(VOXELS).shape


def test_an_enhanced_file_cannot_be_written_as_dicom():
    enhanced([VOXELS], [{}])
    status, printed = cli("correct", "in", "-o", "out", "--dicom")
    assert status == 1
    assert "only a classic" in printed


def test_a_derived_folder_never_replaces_another_input():
    series("{}")
    derive()
    scan = read_scan("in")
    mask = save(f"{OUTPUT}/mask.nii", scan.data > 0, scan.affine)
    words = ("correct", "in", "-o", "out", "--dicom", "--overwrite", "--mask", mask)
    refuses(*words, saying="holds the input")

"""A DICOM series is read with the voxels and positions that dcm2niix gives."""

from pathlib import Path

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from builders.dicom import (
    DIRECTIONS,
    VOXELS,
    add_private,
    as_read,
    assert_like_dcm2niix,
    classic,
    dataset,
    enhanced_file,
    functional_groups,
    in_colour,
    item,
    series,
)
from helpers import QUICK, assert_same, load, refuses, save, succeeds

from mbfc.io.formats.dicom.datasets import save_dataset
from mbfc.io.read_write import read_scan


@pytest.mark.parametrize("axes", DIRECTIONS.values(), ids=DIRECTIONS)
@pytest.mark.parametrize("volumes", [1, 2])
def test_a_classic_series_is_read_whatever_its_files_are_called(axes, volumes):
    assert_like_dcm2niix(classic("in", axes, volumes))


def test_philips_private_scale_replaces_the_slope():
    def add_scale(image, _):
        add_private(image, 0x2005, "Philips MR Imaging DD 001", (0x0E, "FL", 0.125))

    series("{}", edit=add_scale, Manufacturer="Philips", RescaleSlope=2.5, RescaleIntercept=-10)
    assert_like_dcm2niix("in")
    np.testing.assert_array_equal(read_scan("in").data, 8 * (as_read(VOXELS) - 4))


@pytest.mark.parametrize("axes", DIRECTIONS.values(), ids=DIRECTIONS)
def test_a_3d_acquisition_is_turned_as_dcm2niix_turns_it(axes):
    assert_like_dcm2niix(classic("in", axes, MRAcquisitionType="3D"))


def test_an_enhanced_file_is_placed_and_scaled_by_its_functional_groups():
    frames = []
    for index, pixels in enumerate(VOXELS):
        groups = functional_groups(
            index,
            FrameContentSequence={
                "InStackPositionNumber": index + 1,
                "DimensionIndexValues": [1, index + 1],
            },
            PixelValueTransformationSequence={"RescaleSlope": 1.5, "RescaleIntercept": 0},
        )
        shared = item(PixelMeasuresSequence=groups.pop("PixelMeasuresSequence").value)
        frames.append((pixels, groups))
    enhanced_file("in/enhanced.dcm", frames, SharedFunctionalGroupsSequence=[shared])
    assert_like_dcm2niix("in")


@pytest.mark.parametrize("codec", ["RLE", "JPEG", "JPEG2000"])
def test_compressed_pixels_are_read_as_plain_ones(codec):
    expected = read_scan(classic("in")).data
    for path in Path("in").iterdir():
        image = pydicom.dcmread(path)
        if codec == "RLE":
            image.compress(pydicom.uid.RLELossless)
        else:
            pixels = sitk.GetImageFromArray(image.pixel_array)
            sitk.WriteImage(pixels, "packed.dcm", useCompression=True, compressor=codec)
            packed = pydicom.dcmread("packed.dcm")
            image["PixelData"] = packed["PixelData"]
            image.file_meta.TransferSyntaxUID = packed.file_meta.TransferSyntaxUID
        assert image.file_meta.TransferSyntaxUID.is_compressed
        save_dataset(image, path)
    np.testing.assert_array_equal(read_scan("in").data, expected)


def test_a_deflated_series_is_read_as_a_plain_one():
    def deflate(image, _):
        image.file_meta.TransferSyntaxUID = pydicom.uid.DeflatedExplicitVRLittleEndian

    series("{}", edit=deflate)
    assert b"Secret" not in Path("in/0").read_bytes()
    np.testing.assert_array_equal(read_scan("in").data, as_read(VOXELS))


def test_rgb_with_equal_channels_is_grey():
    series("{}", edit=lambda image, index: in_colour(image, index, tint=1))
    np.testing.assert_array_equal(read_scan("in").data, as_read(VOXELS // 20))


@pytest.mark.parametrize("name", ["{}.img", "{}.IMG", "{}.nii", "{}.png", "{}_mask.hdr"])
def test_content_decides_what_is_dicom(name):
    series(name)
    succeeds("correct", "in", "-o", "out", *QUICK)
    succeeds("correct", f"in/{name.format(3)}", "-o", "out", *QUICK)
    assert len(list(Path("out").glob("*.nii.gz"))) == 2
    np.testing.assert_array_equal(read_scan("in").data, as_read(VOXELS))


def test_a_slice_under_another_formats_name_is_never_overwritten():
    series("{}.nii")
    refuses("correct", "in", "-o", "in/3.nii", "--overwrite", saying="is an input")


def test_files_without_a_preamble_are_dicom_too():
    series("{}.img")
    for path in Path("in").iterdir():
        path.write_bytes(path.read_bytes()[132:])
    np.testing.assert_array_equal(read_scan("in").data, as_read(VOXELS))


def test_objects_without_pixels_are_passed_over():
    series("IM_{}")
    philips_private, spectrum = "1.3.46.670589.11.0.0.12.2", pydicom.uid.MRSpectroscopyStorage
    for name, sop_class, series_uid in (
        ("XX_1", philips_private, "1.2.3.4"),
        ("XX_2", spectrum, ""),
    ):
        other = dataset(VOXELS[0], SOPClassUID=sop_class, SeriesInstanceUID=series_uid)
        del other.PixelData
        save_dataset(other, Path("in", name))
    np.testing.assert_array_equal(read_scan("in").data, as_read(VOXELS))


def test_a_series_takes_the_mask_of_its_conversion():
    reference = assert_like_dcm2niix(classic("in"))
    save("mask.nii", reference.get_fdata() > 0, reference.affine)
    for source, output in (("in", "a.nii"), ("converted/ref.nii", "b.nii")):
        succeeds("correct", source, "-o", output, "--mask", "mask.nii", *QUICK)
    assert_same(load("a.nii"), load("b.nii"))


def test_a_nifti_output_and_its_sidecar_hold_no_identifier():
    succeeds("correct", classic("in"), "-o", "a.nii", *QUICK)
    written = Path("a.nii").read_bytes() + Path("a.nii.json").read_bytes()
    for identifier in (b"Secret", b"ID4711", b"1.2.3"):
        assert identifier not in written

"""DICOM in and out, with dcm2niix as the live reference."""

import json
import shutil
import struct
from pathlib import Path

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from builders.dicom import (
    DIRECTIONS,
    OBLIQUE,
    VOXELS,
    assert_like_dcm2niix,
    classic,
    dataset,
    geometry,
)
from helpers import QUICK, assert_same, cli, load, refuses, save, succeeds
from pydicom.dataset import Dataset

from mbfc.io.formats.dicom.datasets import save_dataset
from mbfc.io.read_write import read_scan


@pytest.mark.parametrize("axes", DIRECTIONS.values(), ids=DIRECTIONS)
@pytest.mark.parametrize("volumes", [1, 2])
def test_a_shuffled_classic_series(axes, volumes):
    assert_like_dcm2niix(classic("in", axes, volumes, philips=volumes == 1))


@pytest.mark.parametrize("axes", DIRECTIONS.values(), ids=DIRECTIONS)
def test_a_3d_acquisition_is_turned_as_dcm2niix_turns_it(axes):
    assert_like_dcm2niix(classic("in", axes, MRAcquisitionType="3D"))
    succeeds("correct", "in", "-o", "out", "--dicom", *QUICK)
    succeeds("correct", "in", "-o", "out.nii", *QUICK)
    np.testing.assert_allclose(assert_like_dcm2niix("out").get_fdata(), load("out.nii"), atol=0.51)


def test_an_enhanced_file():
    def group(**sequences):
        item = Dataset()
        for name, values in sequences.items():
            inner = Dataset()
            inner.update(values)
            setattr(item, name, [inner])
        return item

    ds = dataset(VOXELS, NumberOfFrames=8, SOPClassUID=pydicom.uid.EnhancedMRImageStorage)
    shared = {key: geometry(0)[key] for key in ("PixelSpacing", "SliceThickness")}
    ds.SharedFunctionalGroupsSequence = [group(PixelMeasuresSequence=shared)]
    ds.PerFrameFunctionalGroupsSequence = [
        group(
            FrameContentSequence={
                "InStackPositionNumber": i + 1,
                "DimensionIndexValues": [1, i + 1],
            },
            PlanePositionSequence={"ImagePositionPatient": geometry(i)["ImagePositionPatient"]},
            PlaneOrientationSequence={
                "ImageOrientationPatient": geometry(i)["ImageOrientationPatient"]
            },
            PixelValueTransformationSequence={"RescaleSlope": 1.5, "RescaleIntercept": 0},
        )
        for i in range(8)
    ]
    Path("in").mkdir()
    save_dataset(ds, Path("in/enhanced.dcm"))
    assert_like_dcm2niix("in")
    status, printed = cli("correct", "in", "-o", "out", "--dicom")
    assert status == 1
    assert "only a classic" in printed


def test_a_mosaic():
    def tag(name, vr, values):
        items = b"".join(
            struct.pack("<4i", 16, 16, 77, 16) + f"{v:.10g}".encode().ljust(16, b"\0")
            for v in values
        )
        return struct.pack("<64si4s3i", name, len(values), vr, 0, len(values), 77) + items

    tiles = np.concatenate([VOXELS, 0 * VOXELS[:1]])[..., 4:44].reshape(3, 3, 40, 40).swapaxes(1, 2)
    ds = dataset(
        tiles.reshape(120, 120),
        ImageType=["ORIGINAL", "PRIMARY", "M", "MOSAIC"],
        SpacingBetweenSlices=6,
        **geometry(0),
    )
    tags = tag(b"NumberOfImagesInMosaic", b"US", [8]) + tag(b"SliceNormalVector", b"FD", OBLIQUE[2])
    ds.private_block(0x0029, "SIEMENS CSA HEADER", create=True).add_new(
        0x10, "OB", b"SV10\4\3\2\1" + struct.pack("<2I", 2, 77) + tags
    )
    Path("in").mkdir()
    save_dataset(ds, Path("in/mosaic.ima"))
    assert assert_like_dcm2niix("in").shape == (40, 40, 8)


@pytest.mark.parametrize("codec", ["RLE", "JPEG", "JPEG2000"])
def test_compressed_syntaxes(codec):
    expected = read_scan(classic("in")).data
    for path in Path("in").iterdir():
        ds = pydicom.dcmread(path)
        if codec == "RLE":
            ds.compress(pydicom.uid.RLELossless)
        else:
            sitk.WriteImage(
                sitk.GetImageFromArray(ds.pixel_array), "packed.dcm", True, compressor=codec
            )
            packed = pydicom.dcmread("packed.dcm")
            ds["PixelData"], ds.file_meta.TransferSyntaxUID = (
                packed["PixelData"],
                packed.file_meta.TransferSyntaxUID,
            )
        assert ds.file_meta.TransferSyntaxUID.is_compressed
        save_dataset(ds, path)
    np.testing.assert_array_equal(read_scan("in").data, expected)


def test_a_series_takes_a_nifti_mask_and_leaves_no_identifier():
    reference = assert_like_dcm2niix(classic("in"))
    save("mask.nii", reference.get_fdata() > 0, reference.affine)
    for source, output in (("in", "a.nii"), ("converted/ref.nii", "b.nii")):
        succeeds("correct", source, "-o", output, "--mask", "mask.nii", *QUICK)
    assert_same(load("a.nii"), load("b.nii"))
    written = Path("a.nii").read_bytes() + Path("a.nii.json").read_bytes()
    assert not any(word in written for word in (b"Secret", b"ID4711", b"1.2.3"))
    assert json.loads(Path("a.nii.json").read_text())["method"] == "n4"


def test_several_series_give_an_output_each_or_a_list():
    classic("in")
    classic("in", SeriesInstanceUID="1.2.3.5", SeriesNumber=5, SeriesDescription="../T2")
    shutil.copy("in/4_0_0", "in/copy")
    refuses("correct", "in", "-o", "out.nii", saying=["series4_T1_w (8 files)", "series5_T2"])
    succeeds("correct", "in", "-o", "out", *QUICK)
    assert sorted(p.name for p in Path("out").glob("*.gz")) == [
        "series4_T1_w.nii.gz",
        "series5_T2.nii.gz",
    ]


def test_a_missing_or_damaged_slice_is_named():
    classic("in")
    whole = Path("in/4_7_0").read_bytes()
    Path("in/4_7_0").write_bytes(whole[:-500])
    refuses("correct", "in", "-o", "out.nii", saying="4_7_0")
    Path("in/4_7_0").unlink()
    refuses("correct", "in", "-o", "out.nii", saying="slice 4 (instance 4) is missing")


def test_a_derived_series_has_new_uids_is_not_clipped_and_reads_back():
    classic("in", philips=True)
    succeeds("correct", "in", "-o", "out", "--dicom", *QUICK)
    succeeds("correct", "in", "-o", "out.nii", *QUICK)
    np.testing.assert_allclose(assert_like_dcm2niix("out").get_fdata(), load("out.nii"), atol=0.51)
    old, new = (
        [pydicom.dcmread(path) for path in Path(folder).iterdir()]
        for folder in ("in", "out/series4_T1_w")
    )
    assert len({ds.SOPInstanceUID for ds in old + new}) == 16
    assert len({ds.SeriesInstanceUID for ds in old + new}) == 2
    assert (new[0].ImageType[0], new[0].StudyInstanceUID) == ("DERIVED", "1.2.3")
    assert "1 already up to date" in succeeds("correct", "in", "-o", "out", "--dicom", *QUICK)
    assert "1 corrected" in succeeds("correct", "in", "-o", "out", "--dicom", "--method", "n4")

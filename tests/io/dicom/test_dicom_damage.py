"""A series that is damaged or incomplete is never written, and the error names the cause."""

import struct
import zlib
from pathlib import Path

import pydicom
import pytest
from builders.dicom import VOXELS, classic, dataset, series
from builders.permissions import with_modes
from helpers import QUICK, cli, names_in, refuses

from mbfc import MbfcError
from mbfc.io.formats.dicom.datasets import save_dataset
from mbfc.io.limits import MAX_SMALL_DICOM_BYTES, MEBIBYTE
from mbfc.io.read_write import read_scan


def test_a_missing_slice_is_named():
    classic("in")
    Path("in/4_7_0").unlink()
    refuses("correct", "in", "-o", "out.nii", saying="slice 4 (instance 4) is missing")


def test_a_slice_that_one_volume_lacks_is_named():
    classic("in", volumes=2)
    Path("in/4_7_1").unlink()
    with pytest.raises(MbfcError, match=r"slice 4, at .* is missing from 1 of 2 volumes"):
        read_scan("in")


def test_late_instance_numbers_warn_only_with_the_scanners_own_count():
    series("{}", first=101, ImagesInAcquisition=8)
    assert not read_scan("in").warnings
    Path("in/0").unlink()
    assert "7 of 8 images" in read_scan("in").warnings[0]


def cut_to(length):
    return lambda path: path.write_bytes(path.read_bytes()[:length])


def unfetch(path):
    path.unlink()
    path.symlink_to("annex/absent")


DAMAGES = {
    "within the pixels": cut_to(-500),
    "before the pixels": cut_to(-VOXELS[0].nbytes - 12),
    "within the header": cut_to(300),
    "emptied": cut_to(0),
    "zeroed": lambda path: path.write_bytes(bytes(500)),
    "link to nothing": unfetch,
}


def assert_only_other_series_is_written(last_slice):
    status, printed = cli("correct", "in", "-o", "out", *QUICK)
    assert (status, names_in("out")) == (1, ["series8_T1_w.nii.gz"])
    assert last_slice in printed
    with pytest.raises(MbfcError, match=last_slice):
        read_scan("in/a")


@pytest.mark.parametrize("damage", DAMAGES.values(), ids=DAMAGES)
def test_a_series_is_not_written_without_its_damaged_last_slice(damage):
    series("a/IM{}")
    series("b/IM{}", SeriesInstanceUID="1.8", SeriesNumber=8)
    damage(Path("in/a/IM7"))
    assert_only_other_series_is_written("IM7")


@pytest.mark.parametrize("name", ["IM{}", "{}.dcm", "{}.img", "MR.1.2.840.{}"])
def test_a_series_is_not_written_without_a_last_slice_that_may_not_be_read(name):
    series(f"a/{name}")
    series("b/IM{}", SeriesInstanceUID="1.8", SeriesNumber=8)
    with with_modes({f"in/a/{name.format(7)}": 0}):
        assert_only_other_series_is_written(name.format(7))


def test_slices_that_are_named_one_by_one_are_not_written_without_an_unreadable_one():
    series("IM{}")
    with with_modes({"in/IM7": 0}):
        status, printed = cli("correct", *Path("in").iterdir(), "-o", "out", *QUICK)
    assert (status, names_in("out")) == (1, [])
    assert "IM7" in printed


def test_a_damaged_file_with_another_kind_of_name_fails_alone():
    series("{}.dcm")
    Path("in/broken.dcm").write_bytes(b"damaged" * 60)
    status, printed = cli("correct", "in", "-o", "out", *QUICK)
    assert (status, names_in("out")) == (1, ["series4_T1_w.nii.gz"])
    assert "broken.dcm: this DICOM file is damaged" in printed


def write_deflated(path, zero_mebibytes):
    """Write a deflated slice, with that many zeros behind its data set."""
    image = dataset(VOXELS[0])
    image.file_meta.TransferSyntaxUID = pydicom.uid.DeflatedExplicitVRLittleEndian
    save_dataset(image, path)
    content = path.read_bytes()
    (meta_length,) = struct.unpack_from("<I", content, 140)
    start = 144 + meta_length
    stream = zlib.compressobj(wbits=-zlib.MAX_WBITS)
    plain = zlib.decompress(content[start:], -zlib.MAX_WBITS)
    head = stream.compress(plain) + stream.flush(zlib.Z_FULL_FLUSH)
    zeros = stream.compress(bytes(MEBIBYTE)) + stream.flush(zlib.Z_FULL_FLUSH)
    path.write_bytes(content[:start] + head + zeros * zero_mebibytes + stream.flush())


def test_a_deflated_file_is_unpacked_no_further_than_the_limit():
    write_deflated(Path("a.dcm"), MAX_SMALL_DICOM_BYTES // MEBIBYTE + 1)
    with pytest.raises(MbfcError, match=r"a\.dcm: .* unpacks to more than"):
        read_scan("a.dcm")


def test_a_deflated_file_that_is_cut_short_is_called_damaged():
    write_deflated(Path("a.dcm"), 0)
    cut_to(-20)(Path("a.dcm"))
    with pytest.raises(MbfcError, match=r"a\.dcm: .*damaged"):
        read_scan("a.dcm")


def test_compressed_pixels_that_claim_too_much_are_not_decoded():
    series("{}", VOXELS[:1])
    image = pydicom.dcmread("in/0")
    image.compress(pydicom.uid.RLELossless)
    image.Rows = image.Columns = 6000
    save_dataset(image, Path("in/0"))
    with pytest.raises(MbfcError, match="claims 72,000,000 bytes"):
        read_scan("in/0")


def test_frames_that_a_file_cannot_hold_are_not_sorted():
    series("{}", VOXELS[:1], NumberOfFrames=400_000)
    with pytest.raises(MbfcError, match="claims 400000 frames"):
        read_scan("in/0")

"""NRRD and MetaImage: attached and detached, plain and compressed."""

import gzip
import zlib
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from builders.files import (
    DATA_FILE_LAYOUTS,
    IMAGE,
    SERIES,
    detached_header,
    itk_voxels,
    series_nrrd,
)
from helpers import (
    QUICK,
    SMALL,
    assert_same,
    quick_field,
    refuses,
    save,
    succeeds,
)

from mbfc.io.read_write import read_scan


@pytest.mark.parametrize("ending", [".mhd", ".nhdr"])
@pytest.mark.parametrize("layout", DATA_FILE_LAYOUTS)
def test_voxels_are_gathered_from_all_data_files(ending, layout):
    header = detached_header("a" + ending, *DATA_FILE_LAYOUTS[layout])
    np.testing.assert_array_equal(read_scan(header).data, IMAGE)


DETACHED = [
    ("a.nhdr", *DATA_FILE_LAYOUTS["list"]),
    ("a.mhd", *DATA_FILE_LAYOUTS["pattern"]),
    ("a.mhd", "b", ["b.gz"]),
]


@pytest.mark.parametrize(("name", "field", "file_names"), DETACHED)
def test_a_scan_whose_last_data_file_changed_is_redone(name, field, file_names):
    detached_header(f"in/{name}", field, file_names)
    succeeds("correct", "in", "-o", "out", *QUICK)
    assert "1 already" in succeeds("correct", "in", "-o", "out", *QUICK)
    if len(file_names) > 1:
        other_voxels = Path("in/b8.raw").read_bytes()
    else:
        other_voxels = gzip.compress(IMAGE.tobytes())
    Path("in", file_names[-1]).write_bytes(other_voxels)
    assert "1 corrected" in succeeds("correct", "in", "-o", "out", *QUICK)


@pytest.mark.parametrize(("name", "field", "file_names"), DETACHED)
def test_a_missing_data_file_is_named(name, field, file_names):
    detached_header(name, field, file_names)
    Path(file_names[-1]).unlink()
    refuses("correct", name, "-o", "c.nii", saying=[file_names[-1].removesuffix(".gz"), "missing"])


@pytest.mark.parametrize(
    "name", ["50% v2.mhd", "%s%n.mhd", "5%d.nhdr", "LIST 2.nhdr", " a.mhd", "p%s/a.mhd", "A.MHD"]
)
def test_any_name_can_be_read_again(name):
    save("one.nii", np.ones_like(IMAGE))
    succeeds("apply", save("in.nii", IMAGE), "--field", "one.nii", "-o", name)
    np.testing.assert_array_equal(read_scan(name).data, IMAGE)
    if name.islower() or name.endswith("hdr"):
        np.testing.assert_array_equal(itk_voxels(name), IMAGE)


@pytest.mark.parametrize("ending", [".mhd", ".nhdr", ".hdr"])
def test_a_long_name_is_written_with_its_data_file(ending):
    name = "x" * 245 + ending
    succeeds("correct", save("in.nii", IMAGE), "-o", name, *QUICK)
    assert_same(read_scan(name).data, IMAGE / quick_field(IMAGE))


INTEGERS = IMAGE.T.astype("<i2")
BIG_ENDIAN = INTEGERS.astype(">i2").tobytes()


@pytest.mark.parametrize(
    ("lines", "content"),
    [
        ("ElementByteOrderMSB = True\nHeaderSize = 3", b"abc" + BIG_ENDIAN),
        ("BinaryDataByteOrderMSB = True\nHeaderSize = -1", b"abcde" + BIG_ENDIAN),
        ("CompressedData = True", zlib.compress(INTEGERS.tobytes())),
        ("BinaryData = False", " ".join(map(str, INTEGERS.flat)).encode() + b" "),
    ],
    ids=["skipped bytes", "voxels last", "compressed", "text"],
)
def test_metaimage_is_read_as_itk_reads_it(lines, content):
    fields = "ObjectType = Image\nNDims = 3\nDimSize = 24 20 16\nElementType = MET_SHORT\n"
    Path("a.mhd").write_text(f"{fields}{lines}\nElementDataFile = a.dat\n")
    Path("a.dat").write_bytes(content)
    np.testing.assert_array_equal(read_scan("a.mhd").data, itk_voxels("a.mhd"))
    np.testing.assert_array_equal(read_scan("a.mhd").data, INTEGERS.T)


@pytest.mark.parametrize(
    ("lines", "content"),
    [
        ("spacings: 1 2 3", gzip.compress(BIG_ENDIAN) + b"\n"),
        ("spacings: -1 2 3", gzip.compress(BIG_ENDIAN)),
        ("line skip: 2", b"one\ntwo\n" + gzip.compress(BIG_ENDIAN)),
        ("byte skip: 3", gzip.compress(b"abc" + BIG_ENDIAN)),
        ("byte skip: -1", gzip.compress(b"abcde" + BIG_ENDIAN)),
    ],
    ids=["newline after", "negative spacing", "skipped lines", "skipped bytes", "voxels last"],
)
def test_compressed_nrrd_is_read_as_itk_reads_it(lines, content):
    fields = "NRRD0004\ntype: short\ndimension: 3\nsizes: 24 20 16\nendian: big\nencoding: gzip\n"
    Path("a.nrrd").write_bytes(f"{fields}{lines}\n\n".encode() + content)
    scan, image = read_scan("a.nrrd"), sitk.ReadImage("a.nrrd")
    np.testing.assert_array_equal(scan.data, INTEGERS.T)
    assert (scan.header.spacing, scan.header.direction) == (
        image.GetSpacing(),
        image.GetDirection(),
    )


def test_a_vector_nrrd_is_a_series_and_keeps_its_keys():
    image = sitk.Compose([sitk.GetImageFromArray(SMALL.image.T * k) for k in (1, 2)])
    image.SetMetaData("modality", "DWMRI")
    sitk.WriteImage(image, "in.nrrd")
    succeeds("correct", "in.nrrd", "-o", "out.nrrd", *QUICK)
    result = sitk.ReadImage("out.nrrd")
    assert (result.GetNumberOfComponentsPerPixel(), result.GetMetaData("modality")) == (2, "DWMRI")


def test_a_nrrd_in_microns_of_three_bytes_a_voxel_is_a_series_in_millimetres():
    units = ('space units: "um" "um" "um"', "spacings: nan nan nan 40", 'units: "" "" "" "ms"')
    succeeds(
        "correct",
        series_nrrd("a.nrrd", *units, data=(SERIES / 5).astype("u1")),
        "-o",
        "b.nii",
        *QUICK,
    )
    assert_same(nib.load("b.nii").header.get_zooms(), [0.004, 0.004, 0.004, 0.04])
    assert_same(nib.load("b.nii").affine[:3, 3], [-0.001, -0.002, 0.003])


def test_metaimage_may_state_its_unit():
    path = Path(detached_header("a.mhd", *DATA_FILE_LAYOUTS["one"]))
    path.write_text(path.read_text().replace("DimSize", "DistanceUnits = cm\nDimSize"))
    succeeds("correct", path, "-o", "b.mha", *QUICK)
    assert read_scan("b.mha").affine.diagonal().tolist() == [-10, -10, 10, 1]

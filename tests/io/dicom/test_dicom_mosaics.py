"""Siemens' mosaics and United Imaging's grids are cut into slices, and plain slices are not."""

from pathlib import Path

import numpy as np
import pytest
from builders.dicom import (
    DIRECTIONS,
    OBLIQUE,
    VOXELS,
    add_csa_header,
    add_private,
    as_read,
    assert_like_dcm2niix,
    dataset,
    enhanced_file,
    functional_groups,
    geometry,
    item,
    rewrite_as_implicit,
    series,
)

from mbfc import MbfcError
from mbfc.io.formats.dicom.datasets import save_dataset
from mbfc.io.read_write import read_scan

SLICES = VOXELS[..., 4:44]
MOSAIC = ["ORIGINAL", "PRIMARY", "M", "MOSAIC"]


def tiled(slices, down, across):
    blanks = np.zeros((down * across - len(slices), *slices.shape[1:]), slices.dtype)
    rows = np.concatenate([slices, blanks]).reshape(down, across, *slices.shape[1:])
    return np.block([list(row) for row in rows])


def write_mosaic(folder, add_count, axes=OBLIQUE):
    """Write eight slices as a mosaic, to which ``add_count(image)`` adds Siemens' private tags."""
    image = dataset(tiled(SLICES, 3, 3), ImageType=MOSAIC, SpacingBetweenSlices=6)
    image.update(geometry(0, axes))
    add_count(image)
    Path(folder).mkdir()
    save_dataset(image, Path(folder, "mosaic.ima"))
    return folder


def image_header(normal=OBLIQUE[2]):
    return lambda image: add_csa_header(image, NumberOfImagesInMosaic=[8], SliceNormalVector=normal)


def private_count(image):
    add_private(image, 0x19, "SIEMENS MR HEADER", (0x0A, "US", 8))


def slice_times(image):
    add_private(image, 0x19, "SIEMENS MR HEADER", (0x29, "FD", [10.0 * n for n in range(8)]))


def protocol(*lines):
    text = "\n".join(["### ASCCONV BEGIN ###", *lines, "### ASCCONV END ###"])
    content = text.encode().ljust(400, b"\0")
    return lambda image: add_private(image, 0x29, "SIEMENS CSA HEADER", (0x20, "OB", content))


def assert_same_scan(folder, other):
    scan, expected = read_scan(folder), read_scan(other)
    np.testing.assert_array_equal(scan.data, expected.data)
    np.testing.assert_allclose(scan.affine, expected.affine, atol=1e-4)


def test_a_mosaic_is_cut_as_dcm2niix_cuts_it():
    assert assert_like_dcm2niix(write_mosaic("in", image_header())).shape == (40, 40, 8)


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize(
    "add_count",
    [
        private_count,
        slice_times,
        protocol("sSliceArray.lSize\t = \t8"),
        protocol(
            "sSliceArray.lSize = 1", "sKSpace.lImagesPerSlab = 8", "sKSpace.ucDimension = 0x4"
        ),
    ],
    ids=["count", "times", "protocol", "3D protocol"],
)
def test_a_mosaic_without_its_image_header_is_counted_from_what_is_left(add_count, implicit):
    write_mosaic("stripped", add_count)
    if implicit:
        rewrite_as_implicit("stripped")
    assert_same_scan("stripped", write_mosaic("whole", image_header()))


@pytest.mark.parametrize("is_reversed", [False, True])
def test_sagittal_tiles_run_to_the_left_unless_the_protocol_reverses_them(is_reversed):
    axes = np.array([[0, 1, 0], [0, 0, -1], [-1, 0, 0]])
    lines = ["sSliceArray.lSize = 8", f"sSliceArray.ucImageNumbSag = {int(is_reversed)}"]
    normal = [-1.0 if is_reversed else 1.0, 0.0, 0.0]
    write_mosaic("stripped", protocol(*lines), axes)
    assert_same_scan("stripped", write_mosaic("whole", image_header(normal), axes))
    assert not read_scan("stripped").warnings


def test_an_assumed_direction_of_the_tiles_is_warned_of():
    (warning,) = read_scan(write_mosaic("in", private_count)).warnings
    assert "not mirrored" in warning


@pytest.mark.parametrize("add_count", [protocol(), protocol("sSliceArray.lSize = 40")])
def test_a_mosaic_with_no_count_that_fits_is_refused(add_count):
    with pytest.raises(MbfcError, match="lost its Siemens header"):
        read_scan(write_mosaic("in", add_count))


@pytest.mark.parametrize("frame_count", [1, 8])
def test_enhanced_frames_that_are_called_a_mosaic_are_plain_slices(frame_count):
    frames = [(VOXELS[index], functional_groups(index)) for index in range(frame_count)]
    enhanced_file("in/epi.dcm", frames, ImageType=MOSAIC)
    np.testing.assert_array_equal(read_scan("in").data, as_read(VOXELS[:frame_count]))


@pytest.mark.parametrize("leftover", [protocol(), private_count])
def test_a_stack_of_files_that_are_called_a_mosaic_are_plain_slices(leftover):
    series("{}", edit=lambda image, _: leftover(image), ImageType=MOSAIC)
    np.testing.assert_array_equal(read_scan("in").data, as_read(VOXELS))


@pytest.mark.parametrize("implicit", [False, True])
def test_united_imagings_grid_is_cut_into_the_slices_that_it_lists(implicit):
    axes = DIRECTIONS["oblique"]
    image = dataset(
        tiled(VOXELS[:5], 2, 3),
        Manufacturer="UIH",
        ImageType=["ORIGINAL", "PRIMARY", "M", "VFRAME"],
        SpacingBetweenSlices=5,
        **geometry(0, axes),
    )
    del image.ImagePositionPatient
    tiles = [item(ImagePositionPatient=geometry(n, axes)["ImagePositionPatient"]) for n in range(5)]
    add_private(image, 0x65, "Image Private Header", (0x50, "DS", 5), (0x51, "SQ", tiles))
    Path("grid").mkdir()
    save_dataset(image, Path("grid/a.dcm"))
    if implicit:
        rewrite_as_implicit("grid")
    series("{}", VOXELS[:5], axes=axes)
    assert_same_scan("grid", "in")

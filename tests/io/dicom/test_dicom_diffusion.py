"""Gradient tables from each maker's DICOM, with dcm2niix as the reference."""

from pathlib import Path

import numpy as np
import pytest
from builders.dicom import (
    DIRECTIONS,
    LATE,
    OBLIQUE,
    VOXELS,
    add_private,
    assert_like_dcm2niix,
    enhanced,
    item,
    rewrite_as_implicit,
    series,
)
from helpers import QUICK, refuses, succeeds

import mbfc
from mbfc.io.gradients import fsl_directions
from mbfc.io.read_write import read_scan

GRADIENTS = np.array([[0, 0, 0], [0.48, -0.6, 0.64], [0.8, 0.36, -0.48]])
ENHANCED_BVECS = (GRADIENTS @ OBLIQUE.T * [1, -1, 1]).T


def as_siemens(image, bval, vector):
    add_private(image, 0x19, "SIEMENS MR HEADER", (0x0C, "IS", int(bval)), (0x0E, "FD", vector))


def as_philips(image, bval, vector):
    image.update({"DiffusionBValue": bval, "DiffusionGradientOrientation": vector})
    add_private(image, 0x2001, "Philips Imaging DD 001", (0x03, "FL", bval))
    for axis, part in enumerate(vector):
        add_private(image, 0x2005, "Philips MR Imaging DD 001", (0xB0 + axis, "FL", part))


def as_ge(image, bval, vector):
    add_private(image, 0x43, "GEMS_PARM_01", (0x39, "IS", [int(bval), 8, 0, 0]))
    for axis, part in enumerate(vector):
        add_private(image, 0x19, "GEMS_ACQU_01", (0xBB + axis, "DS", part))


def as_uih(image, bval, vector):
    add_private(image, 0x65, "Image Private Header", (0x09, "FD", bval), (0x37, "FD", vector))


def as_canon(image, bval, vector):
    if bval:
        image.DiffusionBValue = bval
        image.ImageComments = "b={:g}({:.3f},{:.3f},{:.3f})".format(bval, *vector)


MAKERS = {
    "SIEMENS": as_siemens,
    "Philips": as_philips,
    "GE MEDICAL SYSTEMS": as_ge,
    "UIH": as_uih,
    "CANON_MEC": as_canon,
}


def write_classic(maker, weigh, axes=OBLIQUE, gradients=GRADIENTS):
    """Write a volume with b=0 and two with b=1000, which ``weigh`` states in the maker's way."""
    for volume, voxels in enumerate((VOXELS, LATE, LATE // 2)):
        bval, vector = 1000.0 if volume else 0.0, gradients[volume].tolist()
        series(
            f"{volume}_{{}}",
            voxels,
            first=8 * volume + 1,
            edit=lambda image, _, bval=bval, vector=vector: weigh(image, bval, vector),
            axes=axes,
            Manufacturer=maker,
            PatientPosition="HFS",
            ScanningSequence="EP",
            InPlanePhaseEncodingDirection="COL",
            AcquisitionNumber=volume + 1,
        )


def write_enhanced():
    groups = []
    for volume, vector in enumerate(GRADIENTS):
        direction = item(DiffusionGradientOrientation=vector.tolist())
        weighting = {
            "DiffusionBValue": 700.0 * volume,
            "DiffusionGradientDirectionSequence": [direction],
        }
        groups.append({"MRDiffusionSequence": weighting})
    enhanced([VOXELS, LATE, LATE], groups)


def table_read():
    scan = read_scan("in")
    return scan.bvals, fsl_directions(scan.bvecs, scan.affine)


@pytest.mark.parametrize("maker", MAKERS)
@pytest.mark.parametrize("plane", ["oblique", "sagittal"])
def test_gradient_tables_are_those_of_dcm2niix(maker, plane):
    write_classic(maker, MAKERS[maker], DIRECTIONS[plane])
    assert_like_dcm2niix("in")
    if plane == "sagittal":
        rewrite_as_implicit("in")
    bvals, bvecs = table_read()
    np.testing.assert_allclose(bvals, np.loadtxt("converted/ref.bval"), atol=1e-4)
    np.testing.assert_allclose(bvecs, np.loadtxt("converted/ref.bvec"), atol=1e-4)


@pytest.mark.parametrize("maker", ["CANON_MEC", "TOSHIBA_MEC"])
def test_canons_comment_swaps_the_first_two_axes(maker):
    write_classic(maker, as_canon, DIRECTIONS["axial"])
    x, y, z = GRADIENTS.T
    np.testing.assert_allclose(table_read()[1], [-y, x, z], atol=1e-6)


def test_phase_encoding_along_the_rows_turns_the_gradients_as_in_dcm2niix():
    def along_rows(image, bval, vector):
        as_ge(image, bval, vector)
        image.InPlanePhaseEncodingDirection = "ROW"

    write_classic("GE MEDICAL SYSTEMS", along_rows)
    assert_like_dcm2niix("in")
    cosines = np.sum(table_read()[1] * np.loadtxt("converted/ref.bvec"), axis=0)
    np.testing.assert_allclose(np.abs(cosines), [0, 1, 1], atol=1e-4)


def test_canons_comment_gives_the_b_value_too():
    def only_comment(image, bval, vector):
        as_canon(image, bval, vector)
        image.pop("DiffusionBValue", None)

    write_classic("CANON_MEC", only_comment)
    assert table_read()[0].tolist() == [0, 1000, 1000]


def test_toshibas_public_direction_counts_before_its_comment():
    def both(image, bval, vector):
        as_canon(image, bval, [1, 0, 0])
        image.DiffusionGradientOrientation = vector

    write_classic("TOSHIBA_MEC", both)
    np.testing.assert_allclose(table_read()[1], ENHANCED_BVECS, atol=1e-5)


def test_a_shorter_gradient_of_ges_is_a_lower_shell():
    write_classic("GE MEDICAL SYSTEMS", as_ge, gradients=GRADIENTS * [[1], [1], [0.5]])
    assert table_read()[0].tolist() == [0, 1000, 250]


def test_a_trace_volume_is_kept_with_a_warning():
    write_classic("Philips", as_philips, gradients=GRADIENTS * [[1], [1], [0]])
    assert not table_read()[1][:, 2].any()
    assert "1 weighted volumes state no direction" in read_scan("in").warnings[0]


def test_the_table_goes_with_the_output_of_every_route():
    write_enhanced()
    succeeds("correct", "in", "-o", "out", "--field", "out", *QUICK)
    succeeds("apply", "in", "--field", "out/gre_field.nii.gz", "-o", "applied.mgz")
    succeeds("correct", "in", "-o", "keyed.nrrd", *QUICK)
    succeeds("correct", "keyed.nrrd", "-o", "again.nii", *QUICK)
    for stem in ("out/gre", "applied", "again"):
        assert Path(f"{stem}.bval").read_text() == "0 700 1400\n"
        np.testing.assert_allclose(np.loadtxt(f"{stem}.bvec"), ENHANCED_BVECS, atol=1e-5)
    in_python = mbfc.correct("in", "n4", iterations=[5]).corrected
    np.testing.assert_allclose(in_python.extra["bvecs"], ENHANCED_BVECS, atol=1e-5)


def test_a_rerun_restores_a_lost_table():
    write_enhanced()
    succeeds("correct", "in", "-o", "out", *QUICK)
    Path("out/gre.bvec").unlink()
    assert "1 corrected" in succeeds("correct", "in", "-o", "out", *QUICK)
    np.testing.assert_allclose(np.loadtxt("out/gre.bvec"), ENHANCED_BVECS, atol=1e-5)


def test_a_table_that_is_there_already_is_not_replaced():
    write_enhanced()
    Path("out.bval").write_text("0 0 0\n")
    refuses("correct", "in", "-o", "out.nii", saying="out.bval: it exists")

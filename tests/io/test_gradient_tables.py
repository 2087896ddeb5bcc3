"""Diffusion gradients in NRRD's keys and in FSL's files."""

import re
from pathlib import Path

import numpy as np
import pytest
from builders.files import IMAGE, SERIES, itk_voxels, series_nrrd
from helpers import QUICK, assert_same, quick_field, refuses, succeeds
from hypothesis import given
from hypothesis import strategies as st

from mbfc.io import gradient_keys, gradients
from mbfc.io.read_write import read_scan
from mbfc.io.scan import Scan
from mbfc.transforms import LoadScand, SaveScand

TABLE = [
    "modality:=DWMRI",
    "DWMRI_b-value:=2000",
    *(f"DWMRI_gradient_000{n}:={g}" for n, g in enumerate(["1 0 0", "0 0 0", "0 0.5 0.5"])),
]

FRAME = "measurement frame: (0.6,0.8,0) (-0.8,0.6,0) (0,0,1)"


def world_gradients(path):
    """The b-values and LPS directions of a NRRD or MetaImage that mbfc wrote."""
    text = Path(path).read_bytes().partition(b"\n\n")[0].decode("latin-1")

    def numbers(key):
        lines = re.findall(rf"^{key}[ :=]+(.*)", text, re.M)
        return np.array([re.findall(r"[-\d.e]+", line) for line in lines], float)

    assert "space: right" not in text
    frame = numbers("measurement frame").reshape(-1, 3)
    vectors = numbers(r"DWMRI_gradient_\d+") @ (frame if len(frame) else np.eye(3))
    return numbers("DWMRI_b-value")[0] * (vectors**2).sum(1), gradients.unit_vectors(vectors)


SPACES = pytest.mark.parametrize(
    ("space", "frame", "first_in_lps"),
    [
        ("left-posterior-superior", [FRAME], [0.6, 0.8, 0]),
        ("right-anterior-superior", [FRAME], [-0.6, -0.8, 0]),
        ("RAS", [], [-1, 0, 0]),
    ],
)


def test_a_diffusion_nrrd_is_fitted_on_b0():
    series_nrrd("dwi.nrrd", *TABLE)
    succeeds("correct", "dwi.nrrd", "-o", "out.nrrd", *QUICK)
    field = quick_field(IMAGE, read_scan("dwi.nrrd").affine)
    assert_same(itk_voxels("out.nrrd"), SERIES / field[..., None])


@SPACES
@pytest.mark.parametrize("output", ["a.nrrd", "a.nhdr", "a.mhd"])
def test_gradients_point_the_same_way_in_an_outputs_keys(space, frame, first_in_lps, output):
    succeeds("correct", series_nrrd("dwi.nrrd", *frame, *TABLE, space=space), "-o", output, *QUICK)
    bvals, directions = world_gradients(output)
    np.testing.assert_allclose(bvals, [2000, 0, 1000], atol=1e-3)
    np.testing.assert_allclose(directions[0], first_in_lps, atol=1e-6)
    np.testing.assert_array_equal(itk_voxels(output) > 0, SERIES > 0)


@SPACES
def test_gradients_point_the_same_way_after_the_transforms(space, frame, first_in_lps):
    series_nrrd("dwi.nrrd", *frame, *TABLE, space=space)
    SaveScand("scan", "out")(LoadScand("scan")({"scan": "dwi.nrrd"}))
    _, directions = world_gradients("out/dwi.nrrd")
    np.testing.assert_allclose(directions[0], first_in_lps, atol=1e-6)


@pytest.mark.parametrize("space", ["left-posterior-superior", "right-anterior-superior"])
def test_a_nifti_output_gets_fsls_files(space):
    succeeds("correct", series_nrrd("dwi.nrrd", FRAME, *TABLE, space=space), "-o", "a.nii", *QUICK)
    assert Path("a.bval").read_bytes() == b"2000 0 1000\n"
    # The axes are right-handed, so FSL flips the first.
    np.testing.assert_allclose(np.loadtxt("a.bvec")[:, 0], [-0.6, 0.8, 0])


TWO_UNWEIGHTED = ["DWMRI_b-value:=800", "DWMRI_B-matrix_0000:=0 0 0 0 0 0", "DWMRI_NEX_0000:=2"]


def test_repeats_and_b_matrices_are_read():
    scan = read_scan(series_nrrd("a.nrrd", *TWO_UNWEIGHTED, "DWMRI_B-matrix_0002:=0 0 0 1 0 0"))
    assert scan.bvals.tolist() == [0, 0, 800]
    assert abs(scan.bvecs).tolist() == [[0, 0, 0], [0, 0, 0], [0, 1, 0]]


def test_too_few_gradients_are_refused():
    series_nrrd("a.nrrd", *TWO_UNWEIGHTED)
    refuses("correct", "a.nrrd", "-o", "b.nrrd", saying=["a.nrrd", "2 gradients"])


@given(st.lists(st.tuples(st.integers(1, 4000), st.integers(1, 999)), min_size=1, max_size=5))
def test_gradients_survive_nrrds_keys(volumes):
    bvals = np.array([0, *(bval for bval, _ in volumes)], float)
    vectors = [np.zeros(3), *(np.random.default_rng(seed).normal(size=3) for _, seed in volumes)]
    bvecs = gradients.unit_vectors(np.array(vectors))
    found = gradient_keys.from_keys(gradient_keys.to_keys(bvals, bvecs), len(bvals), frame=None)
    np.testing.assert_allclose(found[0], bvals, rtol=1e-6)
    np.testing.assert_allclose(found[1], bvecs, atol=1e-6)


def test_b_values_up_to_50_count_as_unweighted():
    scan = Scan(np.ones((2, 2, 2, 4)), None, "", bvals=np.array([51, 0, 1000, 50]))
    assert gradients.reference_volumes(scan, None) == [1, 3]


@pytest.mark.parametrize("first_axis", [2, -2], ids=["right-handed", "left-handed"])
def test_fsls_first_component_points_left_whichever_way_that_axis_is_stored(first_axis):
    directions = gradients.fsl_directions(np.array([[0.6, 0.8, 0]]), np.diag([first_axis, 2, 2, 1]))
    np.testing.assert_allclose(directions, [[-0.6], [0.8], [0]])

"""``mbfc apply``, with fields from another contrast or another scan."""

from pathlib import Path

import numpy as np
import pytest
from builders.files import IMAGE, NOISY, SERIES
from helpers import AFFINE, SMALL, assert_same, load, refuses, save, succeeds

FIELD = SMALL.field.astype(np.float32)
APPLY = ("apply", "scan.nii", "--field", "field.nii", "-o", "out.nii")


@pytest.fixture(autouse=True)
def _scan():
    save("scan.nii", IMAGE)


def moved(millimetres):
    return AFFINE + millimetres * np.eye(4, k=3)


def test_every_volume_is_divided_by_the_field_as_it_is_given():
    save("scan.nii", SERIES)
    save("field.nii", 3 * FIELD)
    succeeds(*APPLY)
    assert_same(load("out.nii"), SERIES / (3 * FIELD[..., None]))


def test_a_field_on_another_grid_needs_resampling():
    save("field.nii", FIELD[::2, ::2, ::2], AFFINE @ np.diag([2, 2, 2, 1]))
    refuses(*APPLY, saying=["field.nii", "(12, 10, 8)"])
    assert "warning" not in succeeds(*APPLY, "--resample")
    assert_same(load("out.nii"), SMALL.clean, 0.01)


def test_a_log_field_is_refused():
    save("field.nii", np.log(FIELD))
    refuses(*APPLY, saying="log field")


@pytest.mark.parametrize(("millimetres", "saying"), [(500, "100%"), (48, "does not cover")])
def test_a_field_that_lies_elsewhere_is_refused(millimetres, saying):
    save("field.nii", FIELD, moved(millimetres))
    refuses(*APPLY, "--resample", saying=["field.nii", saying])


def test_a_field_that_misses_the_objects_rim_brings_a_warning():
    save("field.nii", FIELD[4:], moved(16))
    assert "does not cover" in succeeds(*APPLY, "--resample")
    assert_same(load("out.nii")[:4], IMAGE[:4] / FIELD[4])


@pytest.mark.parametrize("outside", [0, np.nan])
def test_a_field_may_be_unknown_outside_the_object(outside):
    save("scan.nii", NOISY)
    save("field.nii", np.where(SMALL.mask, FIELD, outside))
    assert "warning" not in succeeds(*APPLY)
    divisor = NOISY / load("out.nii")
    assert_same(divisor[SMALL.mask], FIELD[SMALL.mask])
    assert_same(divisor[0, 10, 8], FIELD[2, 10, 8])  # The nearest voxel of the object.


def test_zeros_outside_the_object_do_not_leak_into_a_resampled_field():
    save("field.nii", FIELD * SMALL.mask, moved(1))
    succeeds(*APPLY, "--resample")
    assert_same(load("out.nii"), SMALL.clean, 0.02)


def test_a_field_that_is_0_over_half_the_object_is_refused():
    save("field.nii", FIELD * (np.arange(16) < 8))
    refuses(*APPLY, saying=["field.nii", "does not cover"])


def test_the_gradient_table_of_a_replaced_output_is_named():
    save("field.nii", FIELD)
    Path("out.bvec").write_text("1\n0\n0\n")
    assert "out.bvec" not in succeeds(*APPLY)
    assert "out.bvec: it is from an earlier run" in succeeds(*APPLY, "--overwrite")

"""The options of the papers' methods."""

import numpy as np
import pytest
from helpers import small_head

import mbfc
from mbfc.methods import create_method


@pytest.mark.parametrize(
    ("name", "option", "value"), [("ubc", "contrast", "t2w"), ("implicit", "training", "explicit")]
)
def test_a_second_model_has_its_own_weights(name, option, value):
    image = small_head()[0]
    second = mbfc.correct(image, name, **{option: value})
    weights = create_method(name, {option: value}).weights_file
    assert weights.name == f"model_{value}.pt"
    assert not np.allclose(second.field, mbfc.correct(image, name).field, atol=1e-3)
    with pytest.raises(mbfc.MbfcError, match=f"{option} must be"):
        create_method(name, {option: "other"})


def field_of(name, **options):
    return mbfc.correct(small_head()[0], name, **options).field


def differ_slightly(first, second):
    return 1e-5 < np.log(first / second)[small_head()[0] > 300].std() < 0.15


def test_each_of_deepn4s_smoothings_gives_a_field_of_its_own():
    none, gaussian, bspline = (
        field_of("deepn4", smoothing=mode) for mode in ("none", "gaussian", "bspline")
    )
    assert differ_slightly(none, gaussian)
    assert differ_slightly(gaussian, bspline)


@pytest.mark.parametrize(
    ("first", "second"),
    [({}, {"flips": True}), ({}, {"steps": 2}), ({"steps": 1}, {"steps": 1, "step_rate": 2e-4})],
    ids=["flips", "steps", "step_rate"],
)
def test_each_of_ubcs_options_changes_its_field(first, second):
    without_flips = {"flips": False}  # They take most of the time.
    assert differ_slightly(
        field_of("ubc", **without_flips | first), field_of("ubc", **without_flips | second)
    )


def test_ubcs_test_time_steps_leave_its_weights_alone():
    first, second = (field_of("ubc", steps=1, flips=False) for _ in range(2))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize(
    ("options", "expected"),
    [({"steps": "3"}, 3), ({"flips": "No"}, False), ({"step_rate": "1e-3"}, 1e-3)],
    ids=["whole number", "truth value", "number"],
)
def test_text_from_a_command_line_becomes_the_declared_type(options, expected):
    (name,) = options
    assert getattr(create_method("ubc", options), name) == expected


def test_a_fraction_is_not_rounded_to_a_whole_number():
    with pytest.raises(mbfc.MbfcError, match="steps needs a whole number"):
        create_method("ubc", {"steps": 2.5})

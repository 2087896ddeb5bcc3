"""What the record beside an output holds."""

import hashlib
import ntpath
import os
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from builders.studies import edit_json, strict_json, write_scan
from helpers import QUICK, ROOT, SMALL, refuses, succeeds
from hypothesis import given
from hypothesis import strategies as st

import mbfc
from mbfc.cohort import sidecars
from mbfc.cohort.jobs import PATH_OPTIONS
from mbfc.methods import method_class

CORRECT_ONE = ("correct", "a.nii", "-o", "b.nii", *QUICK)
JSON_WITH_NAN = st.recursive(
    st.floats() | st.integers() | st.text(max_size=3),
    lambda values: st.tuples(values, values) | st.dictionaries(st.text(max_size=3), values),
    max_leaves=6,
)


def test_it_names_the_release_the_method_and_the_weights():
    succeeds("correct", write_scan("a.nii"), "-o", "b.nii")
    record = strict_json("b.nii.json")
    weights = (ROOT / "bundles/pairfit/models/model.pt").read_bytes()
    assert record["format_version"] == 2
    assert (record["mbfc_version"], record["method"]) == (mbfc.__version__, "pairfit")
    assert record["weights_sha256"] == hashlib.sha256(weights).hexdigest()


def test_it_states_every_setting_even_at_its_default(method):
    succeeds("correct", write_scan("a.nii"), "-o", "b.nii", "--method", method)
    settings = strict_json("b.nii.json")["settings"]
    for option in fields(method_class(method)):
        if option.name not in PATH_OPTIONS:
            assert settings[option.name] == sidecars.as_stored(option.default)


def test_it_keeps_the_warnings_but_no_name():
    write_scan("Jane_Roe.nii", np.where(SMALL.labels == 3, np.nan, SMALL.image))
    succeeds("correct", "Jane_Roe.nii", "-o", "Jane_Roe_out.nii", "--field", "Jane.nii", *QUICK)
    assert "Jane" not in Path("Jane_Roe_out.nii.json").read_text()
    assert "not finite" in strict_json("Jane_Roe_out.nii.json")["warnings"][0]


def test_one_in_a_later_format_is_replaced_only_on_request():
    write_scan("a.nii")
    succeeds(*CORRECT_ONE)
    edit_json("b.nii.json", format_version=3)
    refuses(*CORRECT_ONE, saying="Upgrade mbfc")
    succeeds(*CORRECT_ONE, "--overwrite")


@pytest.mark.parametrize("key", ["settings", "inputs_sha256", "earlier_outputs", "outputs"])
def test_one_with_a_value_of_the_wrong_type_is_not_taken_for_ours(key):
    write_scan("a.nii")
    succeeds(*CORRECT_ONE)
    edit_json("b.nii.json", **{key: 7})
    refuses(*CORRECT_ONE, saying="--overwrite")


@given(JSON_WITH_NAN)
def test_any_setting_is_written_as_strict_json_and_read_back_equal(value):
    sidecars.write({"settings": value}, Path("a.json"))
    assert strict_json("a.json") == sidecars.as_stored({"settings": value})


def test_an_output_on_another_drive_has_a_place(monkeypatch):
    monkeypatch.setattr(os.path, "relpath", lambda *_: ntpath.relpath("D:/a", "C:/b"))
    places = {sidecars.hash_path(Path(name), Path("a.json")) for name in ("f.nii", "g.nii")}
    assert len(places) == 2

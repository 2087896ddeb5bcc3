"""``mbfc demo`` and ``mbfc methods``."""

import re
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same, load, succeeds
from PIL import Image

from mbfc.methods import METHODS, method_class


def test_the_demo_writes_scans_and_a_picture():
    succeeds("demo")
    assert_same(load("demo/after.nii.gz") * load("demo/field.nii.gz"), load("demo/before.nii.gz"))
    assert np.asarray(Image.open("demo/comparison.png")).std() > 30


def test_every_method_is_listed():
    assert [line.split()[0] for line in succeeds("methods").splitlines()] == list(METHODS)


def test_a_default_is_shown_as_it_would_be_typed():
    assert "iterations=50x50x50x50" in succeeds("methods", "n4")


@pytest.mark.parametrize("method", METHODS)
def test_a_method_explains_each_option_and_names_its_bundle(method):
    printed = succeeds("methods", method)
    explained = re.findall(r"^  (\w+).*\n {6}\w", printed, re.M)
    assert explained == [option.name for option in fields(method_class(method))]
    paths = re.findall(r"^(?:Bundle config|Model card): +(.*)", printed, re.M)
    assert [Path(path).is_file() for path in paths] == [True, True]

"""No route overwrites an input, nor a data file that an input's header names."""

from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from builders.files import DATA_FILE_LAYOUTS, IMAGE, detached_header, itk_voxels
from helpers import SMALL, refuses, save, succeeds

import mbfc
from mbfc.transforms import LoadScand, SaveScand


@pytest.mark.parametrize("ending", [".mhd", ".nhdr", ".mha", ".nrrd"])
@pytest.mark.parametrize("layout", DATA_FILE_LAYOUTS)
def test_no_command_overwrites_a_data_file(ending, layout):
    written_as = {".mha": ".mhd", ".nrrd": ".nhdr"}.get(ending, ending)
    source = detached_header("a" + written_as, *DATA_FILE_LAYOUTS[layout]).rename("a" + ending)
    save("other.nii", IMAGE)
    for words in (
        ("correct", source, "-o", "b3.mhd", "--overwrite"),
        ("correct", "other.nii", "--mask", source, "-o", "c.nii", "--field", "b3.nhdr"),
        ("apply", source, "--field", "other.nii", "-o", "b3.nhdr", "--overwrite"),
        ("simulate", source, "-o", "b3.mhd", "--overwrite"),
        ("ants", "-i", source, "-o", "b3.mhd"),
    ):
        refuses(*words, saying="b3.raw: this is an input")


def test_a_detached_header_does_not_overwrite_the_inputs_voxels():
    sitk.WriteImage(sitk.GetImageFromArray(SMALL.image), "a.mhd")
    refuses("correct", "a.mhd", "-o", "a.nhdr", "--overwrite", saying="a.raw")


def test_a_bundle_does_not_overwrite_a_data_file():
    detached_header("in/a.mhd", "../out/a.raw", ["a.raw"])
    Path("out").mkdir()
    Path("in/a.raw").rename("out/a.raw")
    with pytest.raises(mbfc.MbfcError, match="is an input"):
        mbfc.bundles.inputs("in", "out", True)
    with pytest.raises(mbfc.MbfcError, match="is an input"):
        SaveScand("scan", "out", overwrite=True)(LoadScand("scan")({"scan": "in/a.mhd"}))


def test_the_drop_in_may_replace_a_detached_input_as_a_whole():
    detached_header("a.mhd", *DATA_FILE_LAYOUTS["one"])
    succeeds("ants", "-i", "a.mhd", "-o", "b.mhd", "-s", 2, "-c", "[3]")
    succeeds("ants", "-i", "a.mhd", "-o", "a.mhd", "-s", 2, "-c", "[3]")
    np.testing.assert_array_equal(itk_voxels("a.mhd"), itk_voxels("b.mhd"))

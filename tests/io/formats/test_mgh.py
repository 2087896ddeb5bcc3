"""FreeSurfer's MGH and MGZ."""

import gzip
import struct
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from builders.files import (
    IMAGE,
)
from helpers import (
    AFFINE,
    QUICK,
    SMALL,
    assert_same,
    load,
    names_in,
    quick_field,
    refuses,
    save,
    succeeds,
)


def mgz_with_intent(path, data, intent):
    content = nib.MGHImage(data, AFFINE).to_bytes()
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_bytes(gzip.compress(struct.pack(">i", intent << 8 | 1) + content[4:], 1))
    return path


def test_the_scans_parameters_are_kept():
    image = nib.MGHImage(IMAGE, AFFINE)
    image.header["te"] = 3.5
    nib.save(image, "a.mgz")
    succeeds("correct", "a.mgz", "-o", "b.mgz", *QUICK)
    assert nib.load("b.mgz").header["te"] == 3.5


@pytest.mark.parametrize("name", ["a.mgz", "a.mgh"])
def test_mgh_keeps_its_tags(name):
    tag = struct.pack(">iq", 3, 12) + b"mri_convert\0"
    Path("in.mgz").write_bytes(gzip.compress(nib.MGHImage(IMAGE, AFFINE).to_bytes() + tag))
    succeeds("correct", "in.mgz", "-o", name, *QUICK)
    with nib.openers.ImageOpener(name) as stream:
        assert stream.read()[284 + IMAGE.nbytes + 20 :] == tag


@pytest.mark.parametrize("intent", [0, 5, 0xFFFF], ids=["scan", "time series", "unknown"])
def test_a_scan_with_an_intent_is_corrected(intent):
    mgz_with_intent("in/a.mgz", IMAGE, intent)
    succeeds("correct", "in", "-o", "out", *QUICK)
    assert_same(load("out/a.mgz"), IMAGE / quick_field(IMAGE))


def test_labels_are_skipped_in_a_folder():
    mgz_with_intent("in/orig.mgz", IMAGE, 0)
    mgz_with_intent("in/aparc.mgz", SMALL.labels, 1)
    assert "label map (MGH intent code 1)" in succeeds("correct", "in", "-o", "out", *QUICK)
    assert names_in("out", "*.mgz") == ["orig.mgz"]


def test_labels_serve_as_a_mask():
    mgz_with_intent("aparc.mgz", SMALL.labels, 1)
    words = ("--mask", "aparc.mgz", "--mask-labels", 2, "--save-mask", "used.nii")
    succeeds("correct", save("a.nii", IMAGE), "-o", "b.nii", *words, *QUICK)
    np.testing.assert_array_equal(load("used.nii"), SMALL.labels == 2)


def test_another_version_is_refused():
    content = nib.MGHImage(IMAGE, AFFINE).to_bytes()
    Path("a.mgh").write_bytes(struct.pack(">i", 2) + content[4:])
    refuses("correct", "a.mgh", "-o", "b.nii", saying=["a.mgh", "no MGH header"])

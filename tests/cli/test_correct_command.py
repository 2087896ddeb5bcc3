"""``mbfc correct`` on one scan: what it refuses, and how it says so."""

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import assert_same, phantom, refuses
from threadpoolctl import threadpool_limits

import mbfc


def test_nothing_carries_over_from_one_scan_to_the_next(method):
    first = mbfc.correct(phantom().image, method).field
    mbfc.correct(phantom().image[::-1, 5:], method)
    np.testing.assert_array_equal(mbfc.correct(phantom().image, method).field, first)


def test_the_thread_count_does_not_matter(method):
    with_one = mbfc.correct(phantom().image, method).field
    with threadpool_limits(2):
        assert_same(mbfc.correct(phantom().image, method).field, with_one)


def test_a_missing_device_is_named(scan):
    refuses(
        "correct", scan, "-o", "o.nii", "--device", "cuda:99", saying=["cuda:99", "--device cpu"]
    )


def test_a_full_device_is_named(scan, monkeypatch):
    def full(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr("mbfc.correction.estimate.checked_device", torch.device)
    monkeypatch.setattr("mbfc.correction.estimate.prepare_volume", full)
    refuses(
        "correct", scan, "-o", "o.nii", "--device", "meta", saying=["meta ran out", "--device cpu"]
    )


@pytest.mark.parametrize(
    ("options", "saying"),
    [
        ("--method n4 -O iterations=50x50x50 -O levels=4", "3 counts"),
        ("--method n4 -O itrations=5", "no option 'itrations'"),
        ("--method n4 -O shrink=2.5", "whole number"),
        ("--method n4 -O fwhm=0", "fwhm"),
        ("-O iterations=5", "pairfit has no option"),
        ("--mask-labels 2", "needs --mask"),
        ("--resample", "needs --mask"),
        ("--memberships m.nii", "s2dnets"),
        ("--participant 01", "BIDS"),
        ("--jobs 2 --scheduler tcp://127.0.0.1:1", "exclude"),
        ("--group-by site", "needs --report or --table"),
        ("--field o.nii", "two outputs"),
        ("--field f.png", "PNG"),
    ],
)
def test_options_that_cannot_all_act_are_refused(scan, options, saying):
    refuses("correct", scan, "-o", "o.nii", *options.split(), saying=saying)


def test_an_output_that_cannot_be_written_is_refused_before_the_fit(scan, monkeypatch):
    monkeypatch.setattr("mbfc.correction.scans.estimate_scan", None)
    Path("taken.nii").write_text("precious")
    refuses("correct", scan, "-o", "taken.nii/out.nii", saying="not a folder")
    refuses("correct", scan, "-o", "taken.nii", saying="--overwrite")
    refuses("correct", scan, "-o", "out.txt", saying="cannot write")
    refuses("correct", scan, "-o", "out.png", saying="picture")


def test_no_name_of_an_input_is_replaced_even_on_request(scan):
    Path("link.nii.gz").symlink_to(scan)
    for same in (scan, "link.nii.gz", "mask.nii.gz"):
        refuses(
            "correct",
            scan,
            "--mask",
            "mask.nii.gz",
            "-o",
            same,
            "--overwrite",
            saying="is an input",
        )


def test_a_failed_write_leaves_no_output(scan, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("mbfc.io.formats.minc.write", fail)
    refuses(
        "correct",
        scan,
        "-o",
        "o.nii",
        "--field",
        "f.mnc",
        "--method",
        "n4",
        saying=["f.mnc", "No space"],
    )


def test_a_damaged_or_missing_file_is_named(scan):
    whole = Path(scan).read_bytes()
    damaged = {
        "half.nii.gz": whole[: len(whole) // 2],
        "checksum.nii.gz": whole[:-8] + bytes(4) + whole[-4:],
        "short.nii": gzip.decompress(whole)[:5000],
        "text.nrrd": b"not a scan",
        "empty.mgz": b"",
        "notes.docx": b"not a scan",
    }
    for name, content in damaged.items():
        Path(name).write_bytes(content)
    for name in (*damaged, "missing.nii"):
        refuses("correct", name, "-o", "o.nii", saying=f"error: {name}: ")


def test_a_header_that_claims_too_much_is_refused():
    header = nib.Nifti1Header()
    for side, saying in ((30000, "limit of 4,000,000,000"), (1500, "cannot hold")):
        header.set_data_shape([side] * 3)
        Path("huge.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(100)))
        refuses("correct", "huge.nii.gz", "-o", "o.nii", saying=saying)
    Path("huge.nrrd").write_text(
        "NRRD0004\ntype: float\ndimension: 3\nsizes: 9000 9000 9000\nencoding: raw\nendian: "
        "little\n\n"
    )
    refuses("correct", "huge.nrrd", "-o", "o.nii", saying="limit")

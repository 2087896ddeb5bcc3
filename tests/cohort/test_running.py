"""Ways of running one scan, and of failing to."""

import gzip
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import ROOT, assert_same, load, phantom, refuses, run, save, succeeds, turned
from PIL import Image
from threadpoolctl import threadpool_limits

import mbfc
from mbfc.methods import METHODS, method_class

P = phantom()
HEAVY = ("torch", "monai", "SimpleITK", "scipy", "pydicom", "matplotlib")


def loaded_by(code):
    report = "import sys; print('\\n', *(m for m in ('torch', 'monai') if m in sys.modules), '.')"
    done = subprocess.run(
        [sys.executable, "-c", f"{code}\n{report}"], capture_output=True, text=True, check=True
    )
    return done.stdout.splitlines()[-1].split()[:-1]


def test_help_loads_neither_torch_nor_monai():
    code = (
        "import mbfc, mbfc.cli\ntry: mbfc.cli.main(['--help'])\nexcept SystemExit: "
        "mbfc.cli.main(['methods'])"
    )
    assert loaded_by(code) == []


@pytest.mark.parametrize(
    ("words", "needed"),
    [
        ("correct scan.nii.gz -o o.nii.gz --mask mask.nii.gz --field f.nii", []),
        ("correct . -o out --method n4", []),
        (
            f"correct scan.nii.gz -o o.nii -O checkpoint={ROOT}/bundles/pairfit/models/model_v1.pt",
            [],
        ),
        ("apply scan.nii.gz --field scan.nii.gz -o o.nii", []),
        ("ants -i scan.nii.gz -o o.nii -c [2]", ["SimpleITK"]),
    ],
    ids=["pairfit", "n4", "first weights", "apply", "ants"],
)
def test_a_command_loads_only_what_it_needs(scan, words, needed):
    save(scan, phantom().image + 1)
    printed = run(sys.executable, "-X", "importtime", "-m", "mbfc", *words.split()).stderr
    assert [name for name in HEAVY if re.search(rf"\| +{name}\.\w+$", printed, re.M)] == needed


def test_arrays_and_files_are_corrected_without_torch(scan):
    code = (
        f"import mbfc, numpy; mbfc.correct('{scan}'); image = numpy.random.rand(9, 9, 9) + 1\n"
        "mbfc.correct_together([image, image], 'n4', mask=image > 1.2); mbfc.n4_log_field(image)"
    )
    assert loaded_by(code) == []


def test_the_program_keeps_what_nibabel_reads_with_pydicom_and_scipy():
    image = nib.Nifti1Image(P.image, turned())
    image.header.extensions.append(nib.nifti1.Nifti1Extension(2, b"\x10\0\x20\0LO\x02\0ab"))
    nib.save(image, "a.nii")
    nib.save(nib.Spm2AnalyzeImage(P.image, turned()), "b.img")
    for source, target in (("a.nii", "c.nii"), ("b.img", "d.img")):
        run(sys.executable, "-m", "mbfc", "correct", source, "-o", target, "--method", "n4")
        np.testing.assert_allclose(nib.load(target).affine, turned(), atol=1e-4)
    assert b"LO\x02\0ab" in Path("c.nii").read_bytes()[:400]


def test_the_program_exits_with_its_status():
    done = subprocess.run(
        [sys.executable, "-m", "mbfc", "correct", "no.nii", "-o", "o.nii"],
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)


def test_the_thread_count_does_not_matter_and_nothing_carries_over(method):
    first = mbfc.correct(P.image, method).field
    mbfc.correct(P.image[::-1, 5:], method)
    np.testing.assert_array_equal(mbfc.correct(P.image, method).field, first)
    with threadpool_limits(2):
        assert_same(mbfc.correct(P.image, method).field, first)


def test_a_missing_or_full_device_is_named(scan, monkeypatch):
    refuses(
        "correct", scan, "-o", "o.nii", "--device", "cuda:99", saying=["cuda:99", "--device cpu"]
    )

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
        ("--field o.nii", "two outputs"),
        ("--field f.png", "PNG"),
    ],
)
def test_options_that_cannot_all_act_are_refused(scan, options, saying):
    refuses("correct", scan, "-o", "o.nii", *options.split(), saying=saying)


def test_an_output_that_cannot_be_written_is_refused_before_the_fit(scan, monkeypatch):
    monkeypatch.setattr("mbfc.correction.scans.estimate_scan", None)
    Path("taken.nii").write_text("precious")
    Path("link.nii.gz").symlink_to(scan)
    refuses("correct", scan, "-o", "taken.nii/out.nii", saying="not a folder")
    refuses("correct", scan, "-o", "taken.nii", saying="--overwrite")
    refuses("correct", scan, "-o", "out.txt", saying="cannot write")
    refuses("correct", scan, "-o", "out.png", saying="picture")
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


def test_other_settings_replace_a_named_file_only_on_request(scan):
    succeeds("correct", scan, "-o", "o.nii", "--method", "n4")
    assert "up to date" in succeeds("correct", scan, "-o", "o.nii", "--method", "n4")
    refuses("correct", scan, "-o", "o.nii", saying="--overwrite")
    succeeds("correct", scan, "-o", "o.nii", "--overwrite")
    assert_same(load("o.nii"), mbfc.correct(P.image).corrected)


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


def test_the_demo_writes_scans_and_a_picture():
    succeeds("demo")
    assert_same(load("demo/after.nii.gz") * load("demo/field.nii.gz"), load("demo/before.nii.gz"))
    assert np.asarray(Image.open("demo/comparison.png")).std() > 30


def test_methods_are_listed_and_described():
    assert [line.split()[0] for line in succeeds("methods").splitlines()] == list(METHODS)
    assert "iterations=50x50x50x50" in succeeds("methods", "n4")


@pytest.mark.parametrize("method", METHODS)
def test_a_method_explains_each_option_and_names_its_bundle(method):
    printed = succeeds("methods", method)
    explained = re.findall(r"^  (\w+).*\n {6}\w", printed, re.M)
    assert explained == [option.name for option in fields(method_class(method))]
    paths = re.findall(r"^(?:Bundle config|Model card): +(.*)", printed, re.M)
    assert [Path(path).is_file() for path in paths] == [True, True]

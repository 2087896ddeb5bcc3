"""The drop-in, against the real ANTs command and under real clients."""

import json
import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import (
    ROOT,
    assert_same,
    cli,
    load,
    need,
    phantom,
    program,
    refuses,
    run,
    save,
    succeeds,
    turned,
)

import mbfc
from mbfc.simulation.phantom import phantom_scan

SHAPE = (66, 62, 56)
P = phantom(SHAPE)
IMAGE = (P.image + np.random.default_rng(0).rayleigh(15, SHAPE)).astype(np.float32)
OBLIQUE = turned(
    np.array([[3.1, 0, 0, -91.3], [0, 3.3, 0, -70.7], [0, 0, 2.9, -50.1], [0, 0, 0, 1]])
)
NIWORKFLOWS = "-d 3 --input-image IN --output [ OUT, FIELD ]"
# Five levels over the background need more samples than the small phantom has.
FINE = NIWORKFLOWS.replace(" IN ", " HEAD ")
LINES = [
    "--bspline-fitting [ 200, 3 ] -d 3 --histogram-sharpening [0.15,0.01,200] --input-image "
    "IN --mask-image MASK"
    " --convergence [ 50x50x30x20, 1e-06 ] --output [ OUT, FIELD ] -r --shrink-factor 4 "
    "--weight-image W",
    f"{NIWORKFLOWS} --bspline-fitting [ 200 ] --convergence [ 50x50x50x50, 1e-07 ] "
    "--shrink-factor 4",
    f"{NIWORKFLOWS} --bspline-fitting [ 200 ] --convergence [ 50x50x50x50x50, 1e-07 ] -r "
    "--shrink-factor 4 --weight-image W",
    f"{FINE} --bspline-fitting [ 200 ] --convergence [ 50x50x50x50x50, 1e-07 ] -r "
    "--shrink-factor 4",
    f"{NIWORKFLOWS} --bspline-fitting [ 200 ] -r --weight-image MASK",
    f"{FINE} --convergence [ 50x50x50x50x50, 1e-07 ] --shrink-factor 4",
    f"{NIWORKFLOWS} -r",
    "-d 3 --input-image IN --output OUT",
    "-d 3 -i IN -w MASK -o [OUT,FIELD] -s 4 -b [100,3] -c [1000,0.0]",
    "-d 3 -i IN -s 4 -c [ 50x50x50x50,0.0000001 ] -b [ 1x1x1, 3 ] -o OUT --verbose 1",
    "-d 2 -i SLICE -s 4 -c [ 50x50x50x50,0.0000001 ] -b [ 1x1, 3 ] -o OUT --verbose 1",
    "-d 3 -i IN -s 4 -c [ 50x50x50x50,0.0000001 ] -o OUT -x MASK -b [ 200 ]",
    "-d 3 -i IN -x MASK -s 2 -c [ 50x50x50x50,0.0000000001 ] -b [ 200 ] -o OUT --verbose 1 -w W",
    "-d 3 -b [ 200 ] -c [ 50x50x40x30,0.00000001 ] -i IN -o OUT -r 0 -s 2 --verbose 1",
    "-d 4 -i SERIES -c [5x5] -o [OUT,FIELD]",
    "-i SERIES -c [5] -b [2x1x3,2] -t [0.3] -s 3 -o OUT",
    "-i IN -x LABELS -c (10) -s 5 -s 3 -o {OUT,FIELD}",
    "-i IN -c 10x10 -b 50 -o OUT",
]
REAL = (
    "import ants, json, sys\nfor words in json.loads(sys.argv[1]): "
    "ants.lib.N4BiasFieldCorrection(words)"
)


def words_of(line, folder, tag):
    for name in ("IN", "MASK", "W", "SLICE", "SERIES", "LABELS", "HEAD"):
        line = f"{line} ".replace(f" {name} ", f" {folder}/{name}.nii ")
    return line.replace("OUT", f"{tag}.nii").replace("FIELD", f"{tag}_field.nii").split()


@pytest.fixture
def inputs():
    flat = nib.affines.from_matvec(nib.eulerangles.euler2mat(z=0.3) * [1.1, 0.9, 1])
    save("SLICE.nii", IMAGE[..., 28].repeat(3, 0).repeat(3, 1), flat)
    save("HEAD.nii", phantom_scan().data, turned(phantom_scan().grid))
    weights = (P.mask * (0.2 + P.labels / 4)).astype(np.float32)
    series = IMAGE[..., None] * np.float32([1, 0.9, 1.1])
    for name, data in {
        "IN": IMAGE,
        "MASK": P.mask,
        "W": weights,
        "SERIES": series,
        "LABELS": P.labels,
    }.items():
        save(f"{name}.nii", data, OBLIQUE)


@pytest.mark.slow
@pytest.mark.parametrize("lines", [LINES[n::4] for n in range(4)], ids=list("abcd"))
def test_client_lines_match_the_real_command(inputs, lines):
    python = Path(os.environ.get("MBFC_PEERS", ROOT / ".venv-peers"), "bin", "python")
    need(python.exists(), "antspyx")
    real = [words_of(line, ".", f"real{n}") for n, line in enumerate(lines)]
    run(
        python,
        "-c",
        REAL,
        json.dumps(real),
        env={**os.environ, "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1"},
    )
    misses = {}
    for n, line in enumerate(lines):
        succeeds("ants", *words_of(line, ".", f"ours{n}"))
        for ending in (".nii", "_field.nii")[: 1 + ("FIELD" in line)]:
            ours, theirs = (nib.load(f"{who}{n}{ending}") for who in ("ours", "real"))
            if not line.startswith("-i SERIES"):  # There ANTs loses the orientation, and we do not.
                np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-4)
            miss = np.linalg.norm(ours.get_fdata() - theirs.get_fdata()) / np.linalg.norm(
                theirs.get_fdata()
            )
            misses |= {line + ending: miss} if not miss < 1e-3 else {}
    assert misses == {}


@pytest.mark.parametrize(
    ("line", "saying"),
    [
        ("", "OPTIONS"),
        ("-d 3", "no input"),
        ("-i scan.nii.gz --shrink=2", "--shrink=2 is not a flag"),
        ("-i scan.nii.gz -d 5", "-d must be"),
        ("-i scan.nii.gz -d 4", "Pass -d 3"),
        ("-i scan.nii.gz -s 2.5", "whole number"),
        ("-i scan.nii.gz -s 20", "axis 2"),
        ("-i scan.nii.gz -r true", "0 or 1"),
        ("-i scan.nii.gz -c [2,]", "a number"),
        ("-i scan.nii.gz -c [2x2 -o out.nii", "never closed"),
        ("-i scan.nii.gz -b [2x2]", "each of 3 axes"),
        ("-i no.nii", "no.nii: no such file"),
        ("-i scan.nii.gz -x no.nii -o out.nii", "no.nii: no such file"),
        ("-i scan.nii.gz -w small.nii -o out.nii", "small.nii: its grid"),
        ("-i scan.nii.gz -o scan.nii.gz/out.nii", "not a folder"),
    ],
)
def test_what_ants_fails_on_silently_is_named(scan, line, saying):
    save("small.nii", np.ones((4, 4, 4)))
    refuses("ants", *line.split(), saying=saying)


def test_version_help_an_empty_mask_and_correcting_in_place(scan):
    assert succeeds("ants", "--version").startswith("ANTs Version: 2.6.5")
    assert len(succeeds("ants", "-h")) < len(succeeds("ants", "--help"))
    save("empty.nii", phantom().mask * 0.0)
    assert "select no voxel" in succeeds("ants", "-i", scan, "-x", "empty.nii", "-o", "same.nii")
    succeeds("ants", "-i", scan, "-c", "[5]", "-o", f"[{scan},field.nii]")
    assert_same(load(scan) * load("field.nii"), load("same.nii"))


def test_itks_thread_variable_outranks_nslots(scan, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    monkeypatch.delenv("ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", raising=False)
    for name, count in (("NSLOTS", 3), ("ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", 2)):
        monkeypatch.setenv(name, str(count))
        succeeds("ants", "-i", scan, "-c", "[1]")
        assert torch.get_num_threads() == count


def test_a_variable_swaps_the_method_and_says_so(scan, monkeypatch):
    monkeypatch.setenv("MBFC_ANTS_METHOD", "default")
    printed = succeeds(
        "ants", "-i", scan, "-w", "mask.nii.gz", "-s", 2, "-c", "[5]", "-o", "out.nii"
    )
    assert "pairfit" in printed
    assert "no effect: -s -c." in printed
    assert_same(load("out.nii"), mbfc.correct(scan, mask="mask.nii.gz").corrected.get_fdata())
    monkeypatch.setenv("MBFC_ANTS_METHOD", "best")
    assert cli("ants", "-i", scan)[0] == 1


def test_installing_never_replaces_a_real_ants():
    Path("N4BiasFieldCorrection").write_bytes(b"\x7fELF")
    refuses("ants", "--install", ".", saying="real ANTs")


@pytest.fixture
def _on_path(monkeypatch):
    succeeds("ants", "--install", "my bin")
    monkeypatch.setenv("PATH", f"{Path('my bin').absolute()}:{os.environ['PATH']}")


@pytest.mark.slow
@pytest.mark.usefixtures("_on_path")
def test_nipype_runs_it(scan, monkeypatch):
    for name in ("NO_ET", "NIPYPE_NO_ET"):  # nipype would otherwise ask a server for updates.
        monkeypatch.setenv(name, "1")
    from nipype.interfaces.ants import N4BiasFieldCorrection

    outputs = (
        N4BiasFieldCorrection(
            input_image=scan,
            weight_image="mask.nii.gz",
            bspline_fitting_distance=200,
            n_iterations=[50, 50],
            convergence_threshold=1e-7,
            shrink_factor=2,
            save_bias=True,
            copy_header=True,
            rescale_intensities=True,
        )
        .run()
        .outputs
    )
    assert np.log(load(outputs.bias_image) / phantom().field)[phantom().mask].std() < 0.01
    assert_same(load(outputs.output_image) * load(outputs.bias_image), load(scan))


@pytest.mark.slow
@pytest.mark.usefixtures("_on_path")
def test_mrtrix_runs_it_on_a_diffusion_series(inputs):
    save("dwi.nii", IMAGE[..., None] * np.float32([1, 0.3, 0.3, 0.3]), OBLIQUE)
    Path("grad.b").write_text("0 0 1 0\n1 0 0 1000\n0 1 0 1000\n0 0 1 1000\n")
    run(
        program("dwibiascorrect"),
        "ants",
        "dwi.nii",
        "out.nii",
        "-grad",
        "grad.b",
        "-mask",
        "MASK.nii",
        "-bias",
        "field.nii",
    )
    assert np.log(load("field.nii") / P.field)[P.mask].std() < 0.02
    assert_same(load("out.nii")[..., 2] * load("field.nii"), 0.3 * IMAGE, 1e-4)

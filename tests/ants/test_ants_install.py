"""``mbfc ants --install``, and real clients that find the executable on their path."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    assert_same,
    load,
    names_in,
    phantom,
    program,
    refuses,
    run,
    save,
    succeeds,
    turned,
)


def test_installing_never_replaces_a_real_ants():
    Path("N4BiasFieldCorrection").write_bytes(b"\x7fELF")
    refuses("ants", "--install", ".", saying="real ANTs")


def test_installing_again_replaces_the_earlier_script():
    succeeds("ants", "--install", "bin")
    succeeds("ants", "--install", "bin")
    assert names_in("bin", "*") == ["N4BiasFieldCorrection"]


def test_on_windows_a_batch_file_is_written_too(monkeypatch):
    monkeypatch.setattr("mbfc.ants.install._is_windows", lambda: True)
    monkeypatch.setattr(sys, "executable", r"C:\100% Python\python.exe")
    assert 'set "PATH=' in succeeds("ants", "--install", "bin")
    batch_file = Path("bin/N4BiasFieldCorrection.cmd").read_bytes()
    assert b'\r\n"C:\\100%% Python\\python.exe" -m mbfc ants %*\r\n' in batch_file
    assert b"\r" not in Path("bin/N4BiasFieldCorrection").read_bytes()


def test_on_windows_a_folder_with_the_real_program_is_refused(monkeypatch):
    monkeypatch.setattr("mbfc.ants.install._is_windows", lambda: True)
    Path("N4BiasFieldCorrection.exe").write_bytes(b"MZ")
    refuses("ants", "--install", ".", saying="real ANTs")


@pytest.fixture
def _on_path(monkeypatch):
    succeeds("ants", "--install", "my bin")
    monkeypatch.setenv("PATH", f"{Path('my bin').absolute()}:{os.environ['PATH']}")


@pytest.mark.slow
@pytest.mark.usefixtures("_on_path")
def test_nipypes_own_n4_interface_runs_the_installed_drop_in(scan, monkeypatch):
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
def test_mrtrix_runs_it_on_a_diffusion_series():
    head = phantom((66, 62, 56))
    image = head.image + np.random.default_rng(0).rayleigh(15, head.mask.shape).astype(np.float32)
    oblique = turned(np.diag([3.1, 3.3, 2.9, 1]))
    save("dwi.nii", image[..., None] * np.float32([1, 0.3, 0.3, 0.3]), oblique)
    save("mask.nii", head.mask, oblique)
    Path("grad.b").write_text("0 0 1 0\n1 0 0 1000\n0 1 0 1000\n0 0 1 1000\n")
    line = "ants dwi.nii out.nii -grad grad.b -mask mask.nii -bias field.nii"
    run(program("dwibiascorrect"), *line.split())
    assert np.log(load("field.nii") / head.field)[head.mask].std() < 0.02
    assert_same(load("out.nii")[..., 2] * load("field.nii"), 0.3 * image, 1e-4)

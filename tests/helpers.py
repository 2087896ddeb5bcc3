"""Small scans with known answers, and ways to run mbfc on them."""

import contextlib
import io
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from mbfc import MbfcError
from mbfc.cli import main

ROOT = Path(__file__).parents[1]
PAPERS = ("deepn4", "ubc", "implicit", "s2dnets", "biasnet")
SHAPE = (48, 40, 32)
AFFINE = np.array([[4.0, 0, 0, -90], [0, 4, 0, -70], [0, 0, 4, -50], [0, 0, 0, 1]])


def coordinates(shape=SHAPE):
    """The x, y and z of every voxel, each from -1 to 1."""
    return np.meshgrid(*[np.linspace(-1, 1, n) for n in shape], indexing="ij")


@dataclass(frozen=True)
class Phantom:
    """Three nested ellipsoids on a zero background, with 1 % noise inside."""

    clean: np.ndarray
    field: np.ndarray
    labels: np.ndarray

    @property
    def image(self):
        return (self.clean * self.field).astype(np.float32)

    @property
    def mask(self):
        return self.labels > 0


@cache
def phantom(shape=SHAPE):
    x, y, z = coordinates(shape)
    radius = np.sqrt(x**2 + y**2 + z**2)
    labels = sum((radius < limit).astype(np.uint8) for limit in (0.9, 0.65, 0.35))
    noise = 1 + 0.01 * np.random.default_rng(0).standard_normal(shape)
    field = 1 + 0.13 * x + 0.07 * np.sin(1.5 * y) * (1 + z / 2)
    return Phantom(clean=300.0 * labels * noise, field=field, labels=labels)


def turned(affine=AFFINE, degrees=20):
    """The affine, rotated about all three axes, as that of an oblique scan."""
    angle = np.radians(degrees)
    rotation = nib.eulerangles.euler2mat(angle, angle / 3, -angle / 2)
    return nib.affines.from_matvec(rotation) @ affine


def save(path, data, affine=AFFINE):
    """Write a NIfTI file, and the folders that it lies in. Return its path."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    data = data.astype(np.uint8) if data.dtype == bool else data
    nib.save(nib.Nifti1Image(data, affine, dtype=data.dtype), path)
    return path


def load(path):
    return nib.load(path).get_fdata(dtype=np.float32)


def error(field, truth, where):
    """The standard deviation of the log ratio, which ignores the free factor."""
    return float(np.log(np.asarray(field)[where] / np.asarray(truth)[where]).std())


def assert_same(first, second, tolerance=1e-5):
    np.testing.assert_allclose(np.asarray(first), np.asarray(second), rtol=tolerance)


def cli(*words):
    """Run a command line in this process, and return its status and all that it printed."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
    return status, printed.getvalue()


def succeeds(*words):
    """Run a command that must end with status 0, and return all that it printed."""
    status, printed = cli(*words)
    assert status == 0, printed
    return printed


def run_config(*files, **overrides):
    """Run a config and its overlays in this process, as ``python -m monai.bundle run`` does."""
    from monai import bundle

    bundle.run(config_file=list(map(str, files)), logging_file=False, **overrides)


def root_cause(error):
    """The error that MONAI has wrapped."""
    while error.__cause__ and not isinstance(error, MbfcError):
        error = error.__cause__
    return error


def contents(folder):
    """The bytes of every file below a folder, by path."""
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def refuses(*words, saying):
    """The command fails with these words, and leaves the working directory as it was."""
    before = contents(".")
    status, printed = cli(*words)
    assert status != 0
    for phrase in [saying] if isinstance(saying, str) else saying:
        assert phrase in printed
    assert contents(".") == before


def need(found, what):
    """Skip a test whose outside program is missing, except in CI, which installs them all."""
    if not found:
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up(f"{what} is missing; run scripts/test.sh")
    return found


def program(name):
    """The path of an outside program."""
    return need(
        shutil.which(name, path=f"{Path(sys.executable).parent}:{os.environ['PATH']}"), name
    )


def run(*words, check=True, **arguments):
    """Run another program, and return its status and output."""
    done = subprocess.run(
        list(map(str, words)), capture_output=True, text=True, timeout=300, **arguments
    )
    if check:
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done


@contextlib.contextmanager
def background(*words, log="background.log"):
    """Keep a program and its children running for the length of a block."""
    with Path(log).open("ab") as stream:
        process = subprocess.Popen(
            list(map(str, words)), stdout=stream, stderr=stream, start_new_session=True
        )
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_until(condition, seconds=150):
    """Wait for another process. The deadline only ends a test that would otherwise hang."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@cache
def small_head():
    """The generated head at 4 mm, and its affine."""
    from mbfc.simulation.phantom import phantom_scan

    scan = phantom_scan()
    return scan.data[::2, ::2, ::2].copy(), scan.grid @ np.diag([2.0, 2, 2, 1])


SMALL = phantom((24, 20, 16))
QUICK = ("--method", "n4", "-O", "iterations=5")


def quick_field(image, affine=AFFINE):
    """The field that ``QUICK`` finds for these voxels."""
    import mbfc

    source = nib.Nifti1Image(image.astype(np.float32), affine)
    return np.asarray(mbfc.correct(source, "n4", iterations=[5]).field.dataobj)


def names_in(folder, pattern="*.nii*"):
    """The sorted names of the images below a folder, without their sidecars."""
    found = Path(folder).rglob(pattern)
    return sorted(path.name for path in found if path.suffix != ".json")

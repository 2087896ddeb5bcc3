"""The wheel that users install."""

import os
import shutil
import sys
import zipfile
from pathlib import Path

import pytest
from helpers import ROOT, run

pytestmark = pytest.mark.slow
SHIPPED_FOLDERS = ("mbfc", "bundles")
MOST_BYTES_OF_WEIGHTS = 40_000_000


def files_below(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A folder with a copy of the project in ``source``, and its wheel unpacked in ``site``."""
    folder = tmp_path_factory.mktemp("wheel")
    source = folder / "source"
    for name in SHIPPED_FOLDERS:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, source)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder


def test_it_holds_every_file_of_the_package_and_the_bundles(built):
    assert files_below(built / "source/mbfc") <= files_below(built / "site/mbfc")
    assert files_below(built / "source/bundles") <= files_below(built / "site/mbfc/_bundles")


def test_its_weights_stay_small(built):
    sizes = [path.stat().st_size for path in (built / "site").rglob("*.pt")]
    assert 0 < sum(sizes) <= MOST_BYTES_OF_WEIGHTS


def test_it_runs_outside_the_checkout_with_its_own_bundles(built):
    code = "import mbfc.cli; mbfc.cli.main(['demo']); print(mbfc.bundles.root('deepn4'))"
    printed = run(sys.executable, "-c", code, env=os.environ | {"PYTHONPATH": str(built / "site")})
    assert printed.stdout.strip().endswith("site/mbfc/_bundles/deepn4")
    assert Path("demo/comparison.png").exists()

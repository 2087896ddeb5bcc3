"""The public surface, the order of imports, and the wheel."""

import argparse
import inspect
import os
import re
import shutil
import sys
import zipfile
from dataclasses import fields
from pathlib import Path

import pytest
from helpers import ROOT, run

import mbfc
from mbfc.cli import _parser
from mbfc.methods import METHODS, method_class

MODULES = ("transforms", "networks", "losses", "inferers", "training", "evaluation", "bundles")


def public_names():
    for module in (mbfc, *(getattr(mbfc, name) for name in MODULES)):
        for name in module.__all__:
            member = getattr(module, name)
            plain = member.__name__ != name or member in (mbfc.MbfcError, mbfc.MbfcWarning)
            arguments = "" if plain else f"({', '.join(inspect.signature(member).parameters)})"
            yield f"{module.__name__}.{name}{arguments}"
    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        yield " ".join(
            ["mbfc", name, *(flag for a in command._actions[1:] for flag in a.option_strings)]
        )
    for name in METHODS:
        yield " ".join(["--method", name, *(option.name for option in fields(method_class(name)))])


def test_the_public_names_are_those_that_are_promised():
    """Add to the list freely. What is on it may never be removed or renamed."""
    assert (
        list(public_names()) == (ROOT / "tests/project/public_names.txt").read_text().splitlines()
    )


def test_imports_run_down_the_table_in_the_manual():
    layout = (ROOT / "docs/architecture.md").read_text("utf-8").split("## ")[2]
    rows = re.findall(r"^\| (`.*?) \|", layout, re.M)
    depth = {name: n for n, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    for path in (ROOT / "mbfc").rglob("*.py"):
        home = path.relative_to(ROOT / "mbfc").parts[0].removesuffix(".py")
        if not home.startswith(("__", "released")) and path != ROOT / "mbfc/networks/__init__.py":
            lines = re.findall(
                r"^ *from mbfc(?:\.(\w+)| import (.*))", path.read_text("utf-8"), re.M
            )
            used = {name for line in lines for name in re.findall(r"\w+", " ".join(line))}
            assert not [name for name in used & set(depth) if depth[name] < depth[home]], path


@pytest.mark.slow
def test_the_wheel_is_complete_and_runs_outside_the_checkout():
    for name in ("mbfc", "bundles"):
        shutil.copytree(
            ROOT / name, Path("source", name), ignore=shutil.ignore_patterns("__pycache__")
        )
    shipped = {str(p.relative_to("source")) for p in Path("source").rglob("*") if p.is_file()}
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", ".", "source")
    with zipfile.ZipFile(next(Path().glob("*.whl"))) as wheel:
        assert {name.replace("mbfc/_bundles", "bundles") for name in wheel.namelist()} >= shipped
        wheel.extractall("site")
    environment = {**os.environ, "PYTHONPATH": str(Path("site").absolute())}
    code = "import mbfc.cli; mbfc.cli.main(['demo']); print(mbfc.bundles.root('deepn4'))"
    assert (
        run(sys.executable, "-c", code, env=environment)
        .stdout.strip()
        .endswith("site/mbfc/_bundles/deepn4")
    )
    assert Path("demo/comparison.png").exists()
    assert sum(path.stat().st_size for path in Path("site").rglob("*.pt")) <= 40_000_000

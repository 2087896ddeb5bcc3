"""Every ``>>>`` example in a docstring runs, and prints what it says."""

import doctest
from importlib import import_module

import pytest
from helpers import ROOT


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


MODULES = [
    module_name(path)
    for path in sorted(ROOT.glob("mbfc/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_in_a_module_run(name, tmp_path, monkeypatch):
    monkeypatch.setenv("NIPYPE_NO_ET", "1")  # nipype would otherwise ask a server for updates.
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    # A reader has none of the module's names and no files, so an example starts with neither.
    docstrings = doctest.DocTestFinder().find(import_module(name), globs={"__name__": "example"})
    for docstring in docstrings:
        folder = tmp_path / docstring.name
        folder.mkdir()
        monkeypatch.chdir(folder)
        runner.run(docstring)
    assert runner.tries > 0
    assert runner.failures == 0

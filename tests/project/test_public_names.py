"""The public surface: names, arguments, flags and options, and the version."""

import argparse
import inspect
import json
from dataclasses import fields

from helpers import ROOT

import mbfc
from mbfc.cli import _parser
from mbfc.methods import METHODS, method_class

PACKAGES = ("transforms", "networks", "losses", "inferers", "training", "evaluation", "bundles")


def python_names():
    for module in (mbfc, *(getattr(mbfc, name) for name in PACKAGES)):
        for name in module.__all__:
            member = getattr(module, name)
            is_alias = member.__name__ != name
            if is_alias or member in (mbfc.MbfcError, mbfc.MbfcWarning):
                yield f"{module.__name__}.{name}"
            else:
                arguments = ", ".join(inspect.signature(member).parameters)
                yield f"{module.__name__}.{name}({arguments})"


def commands_with_flags():
    for action in _parser()._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                arguments = command._actions[1:]  # The first is --help.
                flags = [flag for argument in arguments for flag in argument.option_strings]
                yield " ".join(["mbfc", name, *flags])


def methods_with_options():
    for name in METHODS:
        options = [option.name for option in fields(method_class(name))]
        yield " ".join(["--method", name, *options])


def test_the_public_names_are_those_that_are_promised():
    """Add to the list freely. What is on it may never be removed or renamed."""
    promised = (ROOT / "tests/project/public_names.txt").read_text().splitlines()
    assert [*python_names(), *commands_with_flags(), *methods_with_options()] == promised


def test_every_file_that_states_the_version_agrees():
    version = mbfc.__version__
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert json.loads((ROOT / "boutiques.json").read_text("utf-8"))["tool-version"] == version
    for path in ROOT.glob("bundles/*/configs/metadata.json"):
        assert json.loads(path.read_text("utf-8"))["required_packages_version"]["mbfc"] == version

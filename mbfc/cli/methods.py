"""List the methods, or show one method's options and where its bundle is."""

import argparse
import inspect
import re
from dataclasses import fields
from textwrap import fill, indent

from mbfc.methods import DEFAULT, METHODS, method_class

# An entry under "Args:" in a docstring, with the lines that continue it.
_ARGUMENT = re.compile(r"^ {4}(?P<name>\w+): (?P<meaning>.*(?:\n {8}.*)*)", re.MULTILINE)
_LINE_WIDTH = 80
_MEANING_INDENT = " " * 6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command line."""
    parser.add_argument("name", nargs="?", choices=METHODS, help="a method to describe")


def run(arguments: argparse.Namespace) -> int:
    """Print the list or the description."""
    if arguments.name is None:
        _list_methods()
    else:
        _describe_method(arguments.name)
    return 0


def _list_methods() -> None:
    for name, (_, summary) in METHODS.items():
        mark = " (default)" if name == DEFAULT else ""
        print(f"{name:9} {summary}{mark}")


def _describe_method(name: str) -> None:
    from mbfc.bundles.folders import read_config, shipped

    method_type = method_class(name)
    folder = shipped(name)
    introduction, _, _ = (inspect.getdoc(method_type) or "").partition("Args:")
    print(introduction.rstrip())

    print("\nOptions, for mbfc correct --option NAME=VALUE, with their defaults:")
    meanings = _meanings_of_options(method_type)
    config = read_config(folder)
    for option in fields(method_type):
        default = option.default
        # An option that is left out takes its value from the config. For the checkpoint, that is
        # an expression and not a path.
        if default is None and option.name != "checkpoint":
            default = config.get(option.name)
        print(f"  {_as_typed(option.name, default)}")
        meaning = fill(meanings.get(option.name, ""), _LINE_WIDTH - len(_MEANING_INDENT))
        print(indent(meaning, _MEANING_INDENT))

    print(f"\nBundle config: {folder / 'inference.json'}")
    print(f"Model card:    {folder / 'docs' / 'README.md'}")


def _as_typed(name: str, value: object) -> str:
    """Spell an option as the command line takes it, such as ``iterations=50x50``."""
    if value is None:
        return name
    if isinstance(value, tuple):
        value = "x".join(str(part) for part in value)
    return f"{name}={value}"


def _meanings_of_options(method_type: type) -> dict[str, str]:
    """Collect the ``Args`` of a class's docstring, and of those that it derives from."""
    meanings = {}
    for parent in reversed(method_type.__mro__):
        _, _, section = inspect.cleandoc(parent.__doc__ or "").partition("Args:")
        for entry in _ARGUMENT.finditer(section):
            words = entry["meaning"].replace("``", "").split()
            meanings[entry["name"]] = " ".join(words)
    return meanings

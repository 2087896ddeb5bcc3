"""List the methods, or show one method's options."""

import argparse
import inspect
from dataclasses import fields

from mbfc.methods import DEFAULT, METHODS, method_class


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command line."""
    parser.add_argument("name", nargs="?", choices=METHODS, help="a method to describe")


def run(arguments: argparse.Namespace) -> int:
    """Print the list or the description."""
    if arguments.name is None:
        for name, (_, summary) in METHODS.items():
            print(f"{name:9} {summary}{' (default)' * (name == DEFAULT)}")
        return 0
    kind = method_class(arguments.name)
    print(inspect.getdoc(kind), "\n\nOptions, for mbfc correct --option NAME=VALUE, and defaults:")
    for option in fields(kind):
        value = option.default
        print(
            f"    {option.name}={'x'.join(map(str, value)) if isinstance(value, tuple) else value}"
        )
    return 0

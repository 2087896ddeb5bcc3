"""The flags that several subcommands share, and how they all talk to the user."""

import argparse
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from mbfc.errors import require
from mbfc.methods import DEFAULT, METHODS

T = TypeVar("T")


def method_or_folder(word: str) -> str:
    """Return a word of the command line if it names a method or a bundle's folder."""
    if word not in METHODS and not Path(word).is_dir():
        raise argparse.ArgumentTypeError(
            f"invalid choice: {word!r} (choose from {', '.join(METHODS)}, or a bundle's folder)"
        )
    return word


def add_method(parser: argparse._ActionsContainer) -> None:
    """Add ``--method``, its options and ``--device``."""
    parser.add_argument(
        "--method",
        default=DEFAULT,
        type=method_or_folder,
        help=f"{', '.join(METHODS)}, or a bundle's folder (default: %(default)s)",
    )
    parser.add_argument(
        "-O",
        "--option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an option of the method; see mbfc methods NAME",
    )
    parser.add_argument("--device", help="a torch device such as cuda (default: cpu)")


def add_jobs(parser: argparse._ActionsContainer) -> None:
    """Add ``--jobs``."""
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="local worker processes")


def add_overwrite(parser: argparse._ActionsContainer) -> None:
    """Add ``--overwrite``."""
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")


def add_dtype(parser: argparse._ActionsContainer) -> None:
    """Add ``--dtype``."""
    parser.add_argument(
        "--dtype",
        choices=["float32", "float64", "int16", "uint16", "int32", "uint8"],
        help="stored type (default: float32); integers get a scale factor and need NIfTI",
    )


def parse_options(pairs: Iterable[str]) -> dict[str, str]:
    """Turn the ``NAME=VALUE`` words of ``--option`` into a dictionary of texts."""
    options = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        name = name.replace("-", "_")
        require(equals, f"an option is written NAME=VALUE, not {pair!r}. See mbfc methods NAME.")
        require(name not in options, f"option {name} is given twice. Keep one.")
        options[name] = value
    return options


def say(message: str) -> None:
    """Tell the user, keeping standard output free for results."""
    print(message, file=sys.stderr)


def warn(name: object, messages: Iterable[str]) -> None:
    """Print warnings about a file."""
    for message in messages:
        say(f"mbfc: warning: {name}: {message}")


def progress(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Yield ``items`` under a progress bar."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True, soft_wrap=True)) as bar:
        yield from bar.track(items, total=total, description=label)

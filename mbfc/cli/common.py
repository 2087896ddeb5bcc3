"""The flags that several subcommands share, and how they all talk to the user."""

import argparse
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from mbfc.errors import require
from mbfc.methods import DEFAULT, METHODS, resolved

if TYPE_CHECKING:
    from mbfc.cohort.jobs import Recipe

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


def add_masks(parser: argparse._ActionsContainer) -> None:
    """Add the flags that say where to fit."""
    parser.add_argument("--mask", type=Path, help="fit only here; the whole scan is corrected")
    parser.add_argument(
        "--mask-labels", type=int, nargs="+", default=[], metavar="N", help="default: all but 0"
    )
    parser.add_argument(
        "--weights", type=Path, help="confidence per voxel, such as a probability map"
    )
    parser.add_argument("--resample", action="store_true", help="accept those on another grid")


def add_group_by(parser: argparse._ActionsContainer) -> None:
    """Add ``--group-by``."""
    parser.add_argument(
        "--group-by",
        metavar="COLUMN",
        help="a column of participants.tsv, such as site: outliers are sought within its groups",
    )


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


def check_jobs(arguments: argparse.Namespace) -> None:
    """Check the flag of :func:`add_jobs`."""
    require(arguments.jobs >= 1, f"--jobs must be 1 or more, not {arguments.jobs}.")


def recipe_of(arguments: argparse.Namespace, *, volume: int | None = None) -> "Recipe":
    """Check and gather the flags of :func:`add_method`, :func:`add_masks` and :func:`add_dtype`."""
    from mbfc.cohort.jobs import Recipe

    require(arguments.mask or not arguments.mask_labels, "--mask-labels needs --mask.")
    require(
        arguments.mask or arguments.weights or not arguments.resample,
        "--resample needs --mask or --weights.",
    )
    method, options = resolved(arguments.method, parse_options(arguments.option))
    return Recipe(
        method,
        options,
        mask_labels=tuple(arguments.mask_labels),
        resample=arguments.resample,
        volume=volume,
        dtype=arguments.dtype,
        device=arguments.device,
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

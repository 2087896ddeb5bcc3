"""The ``mbfc`` command.

Each subcommand is a module with ``add_arguments(parser)`` and ``run(arguments)``, and its docstring
is its help. It imports what is heavy only in ``run``, so that ``--help`` answers at once.
"""

import argparse
import sys
from collections.abc import Sequence
from contextlib import redirect_stderr
from importlib import import_module

from mbfc import __version__
from mbfc.cli.process import allocator, garbage, leaving, signals, startup, streams
from mbfc.errors import MbfcError

_COMMANDS = ("correct", "bids", "apply", "demo", "simulate", "evaluate", "methods", "ants", "label")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mbfc", description="Remove the bias field from MRI scans."
    )
    parser.add_argument("--version", action="version", version=f"mbfc {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _COMMANDS:
        module = import_module(f"mbfc.cli.{name}")
        description = module.__doc__ or ""
        command = commands.add_parser(
            name,
            help=description.splitlines()[0],
            description=description,
            allow_abbrev=False,  # An abbreviation would break when a later release adds a flag.
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line in this process, and return its exit status.

    Args:
        argv: The words after ``mbfc``. By default they are those of ``sys.argv``.
    """
    words = list(sys.argv[1:] if argv is None else argv)
    with redirect_stderr(streams.lossy(sys.stderr)):
        try:
            return _run_command(words)
        except MbfcError as error:
            print(f"mbfc: error: {error}", file=sys.stderr)
            return 1
        except OSError as error:  # Such as a folder on the way to a path that may not be entered.
            place = f"{error.filename}: " if error.filename else ""
            advice = "Check the permissions and the free space."
            print(f"mbfc: error: {place}{error.strerror or error}. {advice}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return _report_interruption()


def _run_command(words: list[str]) -> int:
    if words and words[0] == "ants":  # Its syntax is beyond argparse.
        from mbfc.cli import ants

        return ants.run(argparse.Namespace(words=words[1:]))
    arguments = _parser().parse_args(words or ["--help"])
    return arguments.run(arguments)


def _report_interruption() -> int:
    print("mbfc: interrupted. Finished outputs are whole.", file=sys.stderr)
    return signals.stopped_status()


def run() -> None:
    """Be the program: set the process up, run its command line, and exit."""
    try:
        signals.raise_on_stop()
        streams.fill_closed_descriptors()
        sys.stderr = streams.lossy(sys.stderr)
        allocator.share_one_heap()
        garbage.defer()
        startup.import_nibabel_alone(sys.argv[1:])
        status = main()
        signals.die_on_stop()
    except (KeyboardInterrupt, Exception):
        if not signals.was_stopped():
            raise
        signals.die_on_stop()
        status = _report_interruption()
    leaving.leave(status)

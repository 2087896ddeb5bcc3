"""Stand in for ANTs' N4BiasFieldCorrection, with its flags and results."""

import argparse
import os
import time
from pathlib import Path

from mbfc import __version__
from mbfc.ants.parser import parse, read_flags, usage
from mbfc.cli.common import say
from mbfc.errors import require
from mbfc.methods import DEFAULT, METHODS

_VARIABLE = "MBFC_ANTS_METHOD"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Nothing: ``main`` hands this command its words unparsed."""


def run(arguments: argparse.Namespace) -> int:
    """Run one ANTs command line."""
    words, began = arguments.words, time.monotonic()
    if not words:
        say(usage(long=True))
        return 1
    if words[0] == "--install":
        from mbfc.ants.install import install

        require(len(words) == 2, "give one folder: mbfc ants --install DIR")
        print(install(Path(words[1])))
        return 0
    flags = read_flags(words)
    if "--version" in flags:
        print(f"ANTs Version: 2.6.5-mbfc\nCompiled: not compiled; this is mbfc {__version__}\n")
        return 0
    if "-h" in flags or "--help" in flags:
        print(usage(long="--help" in flags))
        return 0
    command, method = parse(flags), os.environ.get(_VARIABLE, "").strip()
    method = DEFAULT if method == "default" else method
    require(
        not method or method in METHODS,
        f"{_VARIABLE} is {method!r}. Unset it, or choose from default, {', '.join(METHODS)}.",
    )

    def warn(message: str) -> None:
        say(f"mbfc: warning: {message}")

    if method:
        unused = " ".join(flag for flag in ("-s", "-c", "-b", "-t") if flag in flags)
        say(
            f"mbfc: {_VARIABLE} is set, so the method {method} replaces ANTs' N4. "
            + (
                f"These options have no effect: {unused}."
                if unused
                else "-s, -c, -b and -t would have no effect."
            )
        )
    for message in command.warnings:
        warn(message)
    from mbfc.ants.command import execute

    execute(command, method or None, warn)
    if command.verbose:
        print(f"Elapsed time: {time.monotonic() - began:.2f}")
    return 0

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

_METHOD_VARIABLE = "MBFC_ANTS_METHOD"
_FLAGS_ONLY_FOR_N4 = ("-s", "-c", "-b", "-t")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add nothing, since ``main`` hands this command its words unparsed."""


def run(arguments: argparse.Namespace) -> int:
    """Run one ANTs command line."""
    words = arguments.words
    if not words:
        say(usage(long=True))
        return 1
    if words[0] == "--install":
        from mbfc.ants.install import install

        require(len(words) == 2, "give one folder: mbfc ants --install DIR")
        print(install(Path(words[1])))
        return 0
    flags = read_flags(words)
    if "--version" in flags:  # Clients parse this to choose their flags.
        print(f"ANTs Version: 2.6.5-mbfc\nCompiled: not compiled; this is mbfc {__version__}\n")
    elif "-h" in flags or "--help" in flags:
        print(usage(long="--help" in flags))
    else:
        _correct(flags)
    return 0


def _correct(flags: dict[str, str]) -> None:
    start_time = time.monotonic()
    command = parse(flags)
    method = _method_in_place_of_n4()
    if method:
        say(_replacement_notice(method, flags))
    _warn(command.warnings)
    from mbfc.ants.command import execute

    _warn(execute(command, method=method))
    if command.verbose:
        print(f"Elapsed time: {time.monotonic() - start_time:.2f}")


def _method_in_place_of_n4() -> str | None:
    name = os.environ.get(_METHOD_VARIABLE, "").strip()
    if not name:
        return None
    if name == "default":
        return DEFAULT
    require(
        name in METHODS,
        f"{_METHOD_VARIABLE} is {name!r}. Unset it, or choose from default, {', '.join(METHODS)}.",
    )
    return name


def _replacement_notice(method: str, flags: dict[str, str]) -> str:
    notice = f"mbfc: {_METHOD_VARIABLE} is set, so the method {method} replaces ANTs' N4."
    unused_flags = [flag for flag in _FLAGS_ONLY_FOR_N4 if flag in flags]
    if unused_flags:
        return f"{notice} These options have no effect: {' '.join(unused_flags)}."
    return f"{notice} -s, -c, -b and -t would have no effect."


def _warn(messages: list[str]) -> None:
    for message in messages:
        say(f"mbfc: warning: {message}")

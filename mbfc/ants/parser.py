"""ANTs' command-line syntax, which argparse cannot take.

A flag's value is the next word, or a list in brackets that may be spread over several words, as in
``-c [ 50x50, 1e-7 ]``.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import isfinite
from pathlib import Path
from typing import Any, NamedTuple

from mbfc.errors import MbfcError, require


class AntsFlag(NamedTuple):
    """What the help says of a flag. Defaults stand in parentheses or after an equals sign."""

    long_name: str
    syntax: str
    meaning: str


FLAGS = {
    "-d": AntsFlag("--image-dimensionality", "2/3/4", "Axes in which all images are read."),
    "-i": AntsFlag("--input-image", "FILE", "The scan."),
    "-x": AntsFlag("--mask-image", "FILE", "Fit and correct only where this is not 0."),
    "-w": AntsFlag("--weight-image", "FILE", "Weights of the fit. Every voxel is still corrected."),
    "-r": AntsFlag(
        "--rescale-intensities", "0/(1)", "With -x, restore the input's range in the mask."
    ),
    "-s": AntsFlag(
        "--shrink-factor", "1/2/3/(4)/...", "Fit every n-th voxel of the first three axes."
    ),
    "-c": AntsFlag(
        "--convergence", "[<50x50x50x50>,<threshold=0>]", "Iterations per level; when to stop."
    ),
    "-b": AntsFlag("--bspline-fitting", "[distance or AxBxC,<order=3>]", "The first level's mesh."),
    "-t": AntsFlag(
        "--histogram-sharpening", "[<FWHM=0.15>,<noise=0.01>,<bins=200>]", "The deconvolution."
    ),
    "-o": AntsFlag("--output", "FILE or [FILE,FIELD]", "The corrected image, and the field."),
    "-v": AntsFlag("--verbose", "(0)/1", "Report progress."),
}
_SHORT_BY_LONG_NAME = {flag.long_name: short for short, flag in FLAGS.items()}
_HELP_FLAGS = ("-h", "--help", "--version")
_NEGATIVE_NUMBER = re.compile(r"-\.?\d")
# What the filter does when ANTs sets nothing, which happens when -c has no brackets.
_ITK_CONVERGENCE = {"iterations": [50], "convergence": 1e-3}
_LONGEST_DISTANCE = 1e9


@dataclass
class Command:
    """A parsed command line.

    Attributes:
        image: The scan, from ``-i``.
        dimensions: The axes in which to read all images, from ``-d``.
        mask: From ``-x``.
        weights: From ``-w``.
        outputs: The corrected image, and perhaps the field, from ``-o``.
        rescale: From ``-r``.
        shrink: From ``-s``.
        distance: The spacing of the first level's mesh, if ``-b`` gives one.
        settings: Arguments of :func:`mbfc.n4_log_field`, from ``-c``, ``-b`` and ``-t``.
        verbose: From ``-v``.
        warnings: What was given but has no effect.
    """

    image: Path
    dimensions: int | None = None
    mask: Path | None = None
    weights: Path | None = None
    outputs: list[Path] = field(default_factory=list)
    rescale: bool = True
    shrink: int = 4
    distance: float | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    verbose: bool = False
    warnings: list[str] = field(default_factory=list)


def read_flags(words: Sequence[str]) -> dict[str, str]:
    """Return each flag's value under its short name. A bare flag is "1"; the last repeat wins."""
    values = {}
    open_flag = None
    for word in _with_brackets_joined(words):
        if word.startswith("-") and not _NEGATIVE_NUMBER.match(word):
            open_flag = _SHORT_BY_LONG_NAME.get(word, word)
            require(
                open_flag in FLAGS or open_flag in _HELP_FLAGS,
                f"{word} is not a flag. Flags and values are separate words; see --help.",
            )
            values[open_flag] = "1"
        elif open_flag is None:
            raise MbfcError(f"{word} follows no flag. See --help.")
        else:
            values[open_flag] = word
            open_flag = None
    return values


def _with_brackets_joined(words: Sequence[str]) -> list[str]:
    """Make one word of each list. ANTs takes (), {} and <> for brackets too."""
    joined: list[str] = []
    in_brackets = False
    for word in words:
        word = re.sub(r"^[({<]", "[", word)
        word = re.sub(r"[)}>]$", "]", word)
        if in_brackets:
            joined[-1] += word
        else:
            joined.append(word)
        in_brackets = (in_brackets or "[" in word) and not word.endswith("]")
    require(
        not in_brackets,
        f"a bracket is never closed in {joined[-1:]}. Close it; paths cannot hold one.",
    )
    return joined


def parse(values: dict[str, str]) -> Command:
    """Give the values from :func:`read_flags` their meaning."""
    require("-i" in values, "there is no input. Give -i FILE.")
    command = Command(Path(values["-i"]))
    if "-d" in values:
        command.dimensions = _whole_number("-d", values["-d"])
        require(command.dimensions in (2, 3, 4), f"-d must be 2, 3 or 4, not {values['-d']}.")
    if "-x" in values:
        command.mask = Path(values["-x"])
    if "-w" in values:
        command.weights = Path(values["-w"])
    if "-r" in values:
        command.rescale = _switch("-r", values["-r"])
        if command.rescale and not command.mask:
            command.warnings.append(
                "-r 1 has no effect without -x, as in ANTs: nothing is rescaled. "
                "Give a mask with -x."
            )
    if "-v" in values:
        command.verbose = _switch("-v", values["-v"])
    if "-s" in values:
        command.shrink = _whole_number("-s", values["-s"]) or 1
        require(command.shrink > 0, f"-s cannot be negative, but is {command.shrink}.")
    if "-o" in values:
        text = values["-o"]
        file_names = _items("-o", text, most=2) if text.startswith("[") else [text]
        command.outputs = [Path(name) for name in file_names]
    _parse_fit_settings(values, command)
    return command


def _parse_fit_settings(values: dict[str, str], command: Command) -> None:
    def items_of(flag: str, *, most: int) -> list[str]:
        text = values.get(flag, "[]")
        if text.startswith("["):
            return _items(flag, text, most=most)
        command.warnings.append(
            f"{flag} {text} has no brackets, so it is ignored, as in ANTs. Write {flag} [{text}]."
        )
        return []

    if "-c" in values and not values["-c"].startswith("["):
        command.settings |= _ITK_CONVERGENCE
    _parse_convergence(items_of("-c", most=2), command)
    _parse_mesh(items_of("-b", most=2), command)
    _parse_sharpening(items_of("-t", most=3), command)


def _parse_convergence(items: list[str], command: Command) -> None:
    if not items:
        return
    command.settings["iterations"] = [_whole_number("-c", count) for count in items[0].split("x")]
    threshold = _number("-c", items[1]) if len(items) > 1 else 0.0
    command.settings["convergence"] = max(threshold, 0)


def _parse_mesh(items: list[str], command: Command) -> None:
    if not items:
        return
    command.settings["spline_order"] = _whole_number("-b", items[1]) if len(items) > 1 else 3
    if "x" in items[0]:
        command.settings["spans"] = [int(_number("-b", count)) for count in items[0].split("x")]
        return
    distance = _number("-b", items[0])
    require(0 < distance < _LONGEST_DISTANCE, f"-b needs a distance above 0, not {items[0]}.")
    command.distance = distance


def _parse_sharpening(items: list[str], command: Command) -> None:
    if len(items) > 0:
        command.settings["fwhm"] = _number("-t", items[0])
    if len(items) > 1:
        command.settings["wiener_noise"] = _number("-t", items[1])
    if len(items) > 2:
        command.settings["bins"] = _whole_number("-t", items[2])


def _items(flag: str, bracketed: str, *, most: int) -> list[str]:
    if bracketed == "[]":
        return []
    items = [item.strip() for item in bracketed[1:-1].split(",")]
    require(len(items) <= most, f"{flag} takes at most {most} values: {FLAGS[flag].syntax}.")
    return items


def _switch(flag: str, text: str) -> bool:
    require(text in ("0", "1"), f"{flag} takes 0 or 1, not {text!r}.")
    return text == "1"


def _whole_number(flag: str, text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise _wrong_value(flag, text, wanted="a whole number") from None


def _number(flag: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        raise _wrong_value(flag, text, wanted="a number") from None
    if not isfinite(value):
        raise _wrong_value(flag, text, wanted="a number")
    return value


def _wrong_value(flag: str, text: str, *, wanted: str) -> MbfcError:
    return MbfcError(
        f"{flag} needs {wanted} where it has {text!r}. Its form is {FLAGS[flag].syntax}."
    )


def usage(*, long: bool) -> str:
    """Return the help text. The long one also says what each flag means."""
    lines = ["COMMAND:", "     N4BiasFieldCorrection, as mbfc computes it", "", "OPTIONS:"]
    for short_name, flag in FLAGS.items():
        lines.append(f"     {short_name}, {flag.long_name} {flag.syntax}")
        if long:
            lines.append(f"          {flag.meaning}")
    lines += [
        "     --version",
        "     -h, --help",
        "",
        "Set MBFC_ANTS_METHOD to a name from `mbfc methods` to use that method in place of N4.",
        "`mbfc ants --install DIR` puts an executable N4BiasFieldCorrection into DIR.",
    ]
    return "\n".join(lines)

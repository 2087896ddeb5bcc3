"""NRRD and MetaImage headers as text, and the data files that they name."""

import os
import re
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from math import prod
from pathlib import Path

from mbfc.errors import MbfcError, require
from mbfc.io.formats.names import NRRD, files_of, suffix_of

_LONGEST_HEADER = 1 << 24
_MOST_FILES = 100_000
_METAIMAGE_COUNTS = {
    "NDims": r"[1-5]",
    "DimSize": r"[0-9. \t]+",
    "ElementNumberOfChannels": r"[0-9]+",
}
_NUMBERED = re.compile(r"([^%]*%\d{0,2}d[^%]*?)((?:[ \t]+[-+]?\d{1,9}){0,4})")


@dataclass
class TextHeader:
    """What a header says.

    Attributes:
        fields: The format's own fields. NRRD's are in lower case and without spaces.
        keys: Free key-value pairs, among which MetaImage counts its fields.
        data_files: Where the voxels are, if not behind the header.
        length: The header's bytes.
    """

    fields: dict[str, str] = field(default_factory=dict)
    keys: dict[str, str] = field(default_factory=dict)
    data_files: list[Path] = field(default_factory=list)
    length: int = 0


def read_header(path: Path) -> TextHeader:
    """Parse a header, opening no other file."""
    header = TextHeader()
    with path.open(encoding="latin-1", newline="") as stream:

        def lines() -> Iterator[str]:
            while line := stream.readline(_LONGEST_HEADER):
                header.length += len(line)
                _require_sound(
                    header.length < _LONGEST_HEADER and "\0" not in line, "it is not text"
                )
                yield os.fsdecode(line.rstrip("\r\n").encode("latin-1"))

        parse = _parse_nrrd if suffix_of(path) in NRRD else _parse_metaimage
        header.data_files = [path.parent / name for name in parse(header, lines())]
    return header


def _require_sound(condition: object, cause: str) -> None:
    require(condition, f"its header is damaged ({cause}). Mend it, or convert the scan again.")


def _parse_nrrd(header: TextHeader, lines: Iterator[str]) -> list[str]:
    _require_sound(next(lines, "").startswith("NRRD"), "it does not start with NRRD")
    names: list[str] = []
    for line in lines:
        if not line:
            break
        name, colon, value = line.partition(": ")
        if line.startswith("#"):
            continue
        if ":=" in name or not colon:
            key, _, value = line.partition(":=")
            header.keys[key] = value
            continue
        name, value = name.lower().replace(" ", ""), value.lstrip(" \t")
        header.fields[name] = value.strip()
        if name == "datafile":
            names += _nrrd_names(value, lines)
    for name in names:  # Teem reads "-" from standard input, and "c:x" from the working folder.
        _require_sound(
            name != "-" and (name[1:2] != ":" or os.name == "nt"), f"{name!r} is no data file"
        )
    return names


def _nrrd_names(value: str, lines: Iterator[str]) -> list[str]:
    if re.search(r"%\d*d", value):
        pattern, numbers = _numbering(value)
        _require_sound(
            len(numbers) >= 3 and not re.search(r"\s", pattern),
            f"{value!r} is not a pattern with a first number, a last number and a step",
        )
        return _numbered(pattern, *numbers[:3])
    _require_sound(value and not value.startswith("SKIPLIST"), f"{value!r} names no data file")
    return _listed(lines) if value.startswith("LIST") else [value]


def _parse_metaimage(header: TextHeader, lines: Iterator[str]) -> list[str]:
    for line in lines:
        key, value = [*re.split(r"[=:]", line, maxsplit=1), ""][:2]
        header.fields[key.strip()] = header.keys[key.strip()] = value.strip()
        if form := _METAIMAGE_COUNTS.get(key.strip()):  # ITK hangs on a negative one.
            _require_sound(re.fullmatch(form, value.strip()), f"{line[:80]!r} is no size")
        if key.strip() == "ElementDataFile":
            break
    value = header.fields.get("ElementDataFile", "")
    _require_sound(value, "it has no ElementDataFile")
    if value.upper() == "LOCAL":
        return []
    if re.fullmatch(r"LIST(\s+\d+D?)?", value, re.IGNORECASE):
        return _listed(line.strip() for line in lines)
    if not _NUMBERED.fullmatch(value):
        return [value]
    pattern, numbers = _numbering(value)
    sizes = re.findall(r"\d{1,9}", header.fields.get("DimSize", ""))
    count = int(sizes[-1]) if sizes else 0
    first = numbers[0] if numbers else 1
    step = numbers[2] if len(numbers) > 2 else 1
    last = numbers[1] if len(numbers) > 1 else first + count - 1
    return _numbered(pattern, first, last, step)[:count]


def _listed(lines: Iterable[str]) -> list[str]:
    names = list(islice(filter(None, lines), _MOST_FILES + 1))
    _require_sound(0 < len(names) <= _MOST_FILES, "its list of data files is empty or endless")
    return names


def _numbering(value: str) -> tuple[str, list[int]]:
    match = _NUMBERED.fullmatch(value.strip())
    _require_sound(match, f"{value!r} is not a pattern of file names")
    return (match[1], [int(word) for word in match[2].split()]) if match else ("", [])


def _numbered(pattern: str, first: int, last: int, step: int) -> list[str]:
    numbers = range(first, last + (1 if step > 0 else -1), step) if step else range(0)
    return _listed(pattern % number for number in numbers)


def numbers_in(text: str, shape: tuple[int, ...], what: str) -> list[float]:
    """Return the finite numbers of a field, which must fill ``shape``."""
    try:
        numbers = [float(word) for word in re.findall(r"[^\s,()]+", text)]
    except ValueError:
        numbers = []
    if len(numbers) != prod(shape) or not all(abs(number) < 1e30 for number in numbers):
        raise MbfcError(
            f"its header is damaged ({what} needs {prod(shape)} numbers, not {text[:80]!r}). "
            "Mend it, or convert the scan again."
        )
    return numbers


def detach(attached: Path, path: Path) -> None:
    """Turn a file that holds header and voxels into the header ``path`` and its data file."""
    data_file = files_of(path)[1]
    name = os.fsencode(data_file.name)
    with attached.open("rb") as source, data_file.open("wb") as voxels:
        text = source.read(read_header(attached).length)
        shutil.copyfileobj(source, voxels)
    if suffix_of(path) in NRRD:
        lines = [line for line in text.split(b"\n") if line]
        fields = next((n for n, line in enumerate(lines) if b":=" in line), len(lines))
        path.write_bytes(b"\n".join([*lines[:fields], b"data file: " + name, *lines[fields:], b""]))
    else:
        path.write_bytes(text.rpartition(b"LOCAL")[0] + name + b"\n")
    attached.unlink()

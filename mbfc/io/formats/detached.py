"""The text headers of NRRD and MetaImage, and the data files that they name.

ITK reads the geometry. This parser finds out beforehand which files ITK would open, so that they
can be protected and hashed, and refuses the headers on which ITK would hang or crash.
"""

import os
import re
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import TextIO

from mbfc.errors import MbfcError
from mbfc.io.formats.detect import Format, format_of
from mbfc.io.formats.names import NRRD, files_of, is_present, suffix_of
from mbfc.io.limits import MAX_DATA_FILES, MAX_TEXT_BYTES, in_mebibytes

# What these fields of MetaImage may hold. ITK hangs on a negative count.
_METAIMAGE_COUNTS = {
    "NDims": r"[1-5]",
    "DimSize": r"[0-9. \t]+",
    "ElementNumberOfChannels": r"[0-9]+",
}
# A name such as "slice%03d.raw", which may be followed by the first number, the last and the step.
_NUMBERED_FILES = re.compile(
    r"(?P<pattern>[^%]*%\d{0,2}d[^%]*?)(?P<numbers>(?:[ \t]+[-+]?\d{1,9}){0,4})"
)
# No header means a number beyond this, and float32 holds it.
_LARGEST_NUMBER = 1e30


@dataclass
class TextHeader:
    """What a header says.

    Attributes:
        fields: The format's own fields. NRRD's names are in lower case and without spaces.
        keys: Free key-value pairs, among which MetaImage counts its fields.
        data_files: Where the voxels are. This is empty if they follow the header in its file.
        length: The number of bytes in the header.
    """

    fields: dict[str, str] = field(default_factory=dict)
    keys: dict[str, str] = field(default_factory=dict)
    data_files: list[Path] = field(default_factory=list)
    length: int = 0


def read_header(path: Path) -> TextHeader:
    """Parse the header of a NRRD or MetaImage file, opening no other file."""
    header = TextHeader()
    parse = _parse_nrrd if format_of(path) is Format.NRRD else _parse_metaimage
    # In Latin-1 a character is a byte, so the lines' lengths add up to the voxels' offset.
    with path.open(encoding="latin-1", newline="") as stream:
        file_names = parse(header, _counted_lines(stream, header))
    header.data_files = [path.parent / name for name in file_names]
    return header


def _counted_lines(stream: TextIO, header: TextHeader) -> Iterator[str]:
    """Yield lines without their endings, and add their bytes to the header's length."""
    while line := stream.readline(MAX_TEXT_BYTES):
        header.length += len(line)
        _require_sound("\0" not in line, "it is not text")
        if header.length >= MAX_TEXT_BYTES:
            raise _damaged(f"it is longer than the limit of {in_mebibytes(MAX_TEXT_BYTES)}")
        yield os.fsdecode(line.rstrip("\r\n").encode("latin-1"))


def _damaged(cause: str) -> MbfcError:
    return MbfcError(f"its header is damaged ({cause}). Mend it, or convert the scan again.")


def _require_sound(condition: object, cause: str) -> None:
    if not condition:
        raise _damaged(cause)


def _parse_nrrd(header: TextHeader, lines: Iterator[str]) -> list[str]:
    """Fill in the fields and keys, and return the names of the data files."""
    _require_sound(next(lines, "").startswith("NRRD"), "it does not start with NRRD")
    file_names: list[str] = []
    for line in lines:
        if not line:
            break
        if line.startswith("#"):
            continue
        name, colon, value = line.partition(": ")
        if ":=" in name or not colon:
            key, _, value = line.partition(":=")
            header.keys[key] = value
            continue
        name = name.lower().replace(" ", "")
        header.fields[name] = value.strip()
        if name == "datafile":
            file_names += _nrrd_data_files(value.lstrip(" \t"), lines)
    for name in file_names:
        # NRRD's library reads "-" from standard input, and "c:x" from the working folder.
        looks_like_drive = name[1:2] == ":" and os.name != "nt"
        _require_sound(name != "-" and not looks_like_drive, f"{name!r} is no data file")
    return file_names


def _nrrd_data_files(value: str, later_lines: Iterator[str]) -> list[str]:
    if re.search(r"%\d*d", value):
        pattern, numbers = _pattern_and_numbers(value)
        _require_sound(
            len(numbers) >= 3 and not re.search(r"\s", pattern),
            f"{value!r} is not a pattern with a first number, a last number and a step",
        )
        return _numbered_names(pattern, first=numbers[0], last=numbers[1], step=numbers[2])
    _require_sound(value and not value.startswith("SKIPLIST"), f"{value!r} names no data file")
    if value.startswith("LIST"):
        return _listed_names(later_lines)
    return [value]


def _parse_metaimage(header: TextHeader, lines: Iterator[str]) -> list[str]:
    """Fill in the fields, and return the names of the data files."""
    for line in lines:
        parts = re.split(r"[=:]", line, maxsplit=1)
        key = parts[0].strip()
        value = parts[1].strip() if len(parts) > 1 else ""
        header.fields[key] = value
        header.keys[key] = value
        if key in _METAIMAGE_COUNTS:
            _require_sound(re.fullmatch(_METAIMAGE_COUNTS[key], value), f"{line[:80]!r} is no size")
        if key == "ElementDataFile":  # It is always the last field.
            return _metaimage_data_files(value, header, lines)
    raise _damaged("it has no ElementDataFile")


def _metaimage_data_files(value: str, header: TextHeader, later_lines: Iterator[str]) -> list[str]:
    _require_sound(value, "it has no ElementDataFile")
    if value.upper() == "LOCAL":
        return []
    if re.fullmatch(r"LIST(\s+\d+D?)?", value, re.IGNORECASE):
        return _listed_names(line.strip() for line in later_lines)
    if not _NUMBERED_FILES.fullmatch(value):
        return [value]
    pattern, numbers = _pattern_and_numbers(value)
    lengths = re.findall(r"\d{1,9}", header.fields.get("DimSize", ""))
    slice_count = int(lengths[-1]) if lengths else 0
    first = numbers[0] if numbers else 1
    last = numbers[1] if len(numbers) > 1 else first + slice_count - 1
    step = numbers[2] if len(numbers) > 2 else 1
    return _numbered_names(pattern, first=first, last=last, step=step)[:slice_count]


def _listed_names(lines: Iterable[str]) -> list[str]:
    non_empty_lines = (line for line in lines if line)
    file_names = list(islice(non_empty_lines, MAX_DATA_FILES + 1))
    _require_sound(
        0 < len(file_names) <= MAX_DATA_FILES, "its list of data files is empty or endless"
    )
    return file_names


def _pattern_and_numbers(value: str) -> tuple[str, list[int]]:
    match = _NUMBERED_FILES.fullmatch(value.strip())
    if match is None:
        raise _damaged(f"{value!r} is not a pattern of file names")
    return match["pattern"], [int(word) for word in match["numbers"].split()]


def _numbered_names(pattern: str, *, first: int, last: int, step: int) -> list[str]:
    _require_sound(step != 0, "its list of data files is empty or endless")
    beyond_last = last + 1 if step > 0 else last - 1
    return _listed_names(pattern % number for number in range(first, beyond_last, step))


def plain_or_packed(data_file: Path) -> Path:
    """Return the file that MetaImage reads for a name: ``a.raw.gz`` may stand in for ``a.raw``."""
    for ending in ("", ".gz", ".Z"):
        candidate = Path(f"{data_file}{ending}")
        if is_present(candidate):
            return candidate
    return data_file


def numbers_in(text: str, *, count: int, what: str) -> list[float]:
    """Return the ``count`` finite numbers in a field's text. ``what`` names it in the error."""
    try:
        numbers = [float(word) for word in re.findall(r"[^\s,()]+", text)]
    except ValueError:
        numbers = []
    _require_sound(
        len(numbers) == count and all(abs(number) < _LARGEST_NUMBER for number in numbers),
        f"{what} needs {count} numbers, not {text[:80]!r}",
    )
    return numbers


def detach(attached: Path, path: Path) -> None:
    """Turn a file that holds header and voxels into the header ``path`` and its data file."""
    _, data_file = files_of(path)
    with attached.open("rb") as source, data_file.open("wb") as voxels:
        header_text = source.read(read_header(attached).length)
        shutil.copyfileobj(source, voxels)
    data_name = os.fsencode(data_file.name)
    if suffix_of(path) in NRRD:
        lines = [line for line in header_text.split(b"\n") if line]
        key_lines = [index for index, line in enumerate(lines) if b":=" in line]
        # The field goes after the other fields, and before the free keys.
        lines.insert(key_lines[0] if key_lines else len(lines), b"data file: " + data_name)
        path.write_bytes(b"\n".join(lines) + b"\n")
    else:
        up_to_data_file, _, _ = header_text.rpartition(b"LOCAL")
        path.write_bytes(up_to_data_file + data_name + b"\n")
    attached.unlink()

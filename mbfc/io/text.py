"""Small text files: read as people's editors save them, and written alike on every system."""

import codecs
import json
import os
from math import isfinite
from pathlib import Path
from typing import Any

from mbfc.errors import MbfcError, require
from mbfc.io.limits import MAX_TEXT_BYTES, TooLargeError, in_mebibytes

_FORMULA_SIGNS = ("=", "+", "-", "@")


def check_link(path: Path) -> None:
    """Refuse a link to nothing, which is how DataLad leaves a file that was not fetched."""
    # Unlike Path's methods, these do not raise where a folder may not be entered.
    is_link = os.path.islink(path)  # noqa: PTH114
    if is_link and not os.path.exists(path):  # noqa: PTH110
        raise MbfcError(
            f"{path}: this is a link to nothing. Fetch its content, as with datalad get."
        )


def read_text(path: Path, errors: str = "strict", *, limit: int = MAX_TEXT_BYTES) -> str:
    """Read UTF-8, or the UTF-16 or UTF-32 that a byte-order mark announces.

    Args:
        path: The file. Its line endings are returned as they are.
        errors: What to do with bytes that are not UTF-8, as for ``bytes.decode``.
        limit: The most bytes that the file may hold.

    Raises:
        TooLargeError: The file is beyond the limit.
        MbfcError: It cannot be read, or is not text.
    """
    content = _read_bytes(path, limit)
    try:
        # UTF-32 comes first, because its little-endian mark starts with UTF-16's.
        if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            return content.decode("utf-32")
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return content.decode("utf-16")
        return content.decode("utf-8-sig", errors)
    except UnicodeDecodeError as error:
        raise MbfcError(f"{path}: this is not Unicode text. Save it as UTF-8.") from error


def _read_bytes(path: Path, limit: int) -> bytes:
    check_link(path)
    try:
        with path.open("rb") as stream:
            content = stream.read(limit + 1)
    except OSError as error:
        raise MbfcError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    if len(content) > limit:
        raise TooLargeError(
            f"{path}: it is larger than the limit of {in_mebibytes(limit)} for such a file. "
            "Check that it is the right file, or shorten it."
        )
    return content


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 with the text's own line endings. On Windows, text mode would add a CR."""
    path.write_bytes(text.encode("utf-8"))


def read_json(path: Path, errors: str = "strict") -> dict[str, Any]:
    """Read a file that holds one JSON object, as :func:`read_text` reads text.

    ``NaN`` and ``Infinity`` are taken, since Python programs write them.
    """
    text = read_text(path, errors)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise MbfcError(f"{path}: this is not valid JSON ({error}). Mend it there.") from error
    require(isinstance(content, dict), f"{path}: expected a JSON object, in braces. Mend it.")
    return content


def json_text(content: Any) -> str:
    """Return the text of an indented JSON file, which is valid whatever numbers it is given."""
    return json.dumps(without_non_finite(content), indent=2, allow_nan=False) + "\n"


def without_non_finite(content: Any) -> Any:
    """Return a copy of JSON content without NaN and infinities, which JSON cannot spell.

    A key with such a value is left out, as BIDS asks for what is not known. In a list the number
    becomes ``None``, so that the other items keep their places.
    """
    if isinstance(content, dict):
        return {
            key: without_non_finite(value)
            for key, value in content.items()
            if not _is_non_finite(value)
        }
    if isinstance(content, list | tuple):
        return [without_non_finite(item) for item in content]
    return None if _is_non_finite(content) else content


def _is_non_finite(value: Any) -> bool:
    return isinstance(value, float) and not isfinite(value)


def inert(text: str) -> str:
    """Keep a spreadsheet from running a cell's text, such as a file's name, as a formula."""
    if text.lstrip().startswith(_FORMULA_SIGNS) or text.startswith(("\t", "\r")):
        return "'" + text
    return text

"""Writing the files that all runs into one folder share, as those of a job array do at once.

Nothing here takes a lock, since a cluster's file system may not honour one between machines. Nor
does it use ``Staging``, which takes another run's unfinished file for that of a killed run.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mbfc.errors import MbfcError
from mbfc.io.formats.names import is_present
from mbfc.io.text import read_text


def put_text(path: Path, text: str) -> None:
    """Make a file hold ``text``. Others see the old content or the new, and never a part."""
    with _writing(path):
        if not path.exists() or path.read_bytes() != text.encode():
            _replace(path, text)


def add_lines(path: Path, lines: Sequence[str]) -> None:
    """Append the lines that a file lacks. At worst, two runs both add the same one."""
    text = read_text(path) if is_present(path) else ""
    missing = [line for line in lines if line not in text.splitlines()]
    if not missing:
        return
    with _writing(path):
        # A link may lead into DataLad's store, and Windows saves text in other encodings.
        if path.is_symlink() or (text and not path.read_bytes().startswith(text.encode())):
            _replace(path, text)
        start = [""] * bool(text and not text.endswith("\n"))
        with path.open("ab", buffering=0) as stream:
            stream.write("\n".join([*start, *missing, ""]).encode())


def _replace(path: Path, text: str) -> None:
    own = path.with_name(f".{path.name}.{os.urandom(8).hex()}")
    try:
        own.write_bytes(text.encode())
        own.replace(path)
    finally:
        own.unlink(missing_ok=True)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise MbfcError(
            f"{path}: writing failed ({error.strerror}). Check the folder and its free space."
        ) from error

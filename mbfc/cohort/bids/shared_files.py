"""Writing the files that all runs into one data set share, as those of a job array do at once.

Nothing here takes a lock, since a cluster's file system may not honour one between machines.
"""

from collections.abc import Sequence
from pathlib import Path

from mbfc.errors import MbfcError
from mbfc.io.formats.names import is_present
from mbfc.io.staging import Staging
from mbfc.io.text import read_text, write_text


def put_text(path: Path, text: str) -> None:
    """Make a file hold ``text``. Others see the old content or the new, and never a part."""
    with Staging() as staging:
        write_text(staging.path(path), text)


def add_lines(path: Path, lines: Sequence[str]) -> None:
    """Append the lines that a file lacks. At worst, two runs both add the same one."""
    text = read_text(path) if is_present(path) else ""
    present = text.splitlines()
    addition = "".join(f"{line}\n" for line in lines if line not in present)
    if not addition:
        return
    if text and not text.endswith("\n"):
        addition = "\n" + addition
    try:
        # A link may lead into DataLad's store, and Windows saves text in other encodings. Either
        # must become a plain UTF-8 file first.
        is_plain_utf8 = not text or path.read_bytes().startswith(text.encode())
        if path.is_symlink() or not is_plain_utf8:
            put_text(path, text)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab", buffering=0) as stream:
            stream.write(addition.encode())
    except OSError as error:
        raise MbfcError(
            f"{path}: writing failed ({error.strerror}). Check the folder and its free space."
        ) from error

"""Going on when standard error is closed, its reader has gone, or its disk is full.

Messages are not worth a study: the results, the table and the exit status tell what happened.
"""

import os
from contextlib import suppress
from typing import Any, TextIO

_LAST_STANDARD_DESCRIPTOR = 2  # Standard input, output and error are 0, 1 and 2.
_STREAM_ERRORS = (OSError, ValueError)  # A stream that Python has closed raises the second.


def fill_closed_descriptors() -> None:
    """Open the null device in place of any standard stream that the program started without.

    An output file would otherwise get that descriptor, and a C library's messages with it.
    """
    descriptor = os.open(os.devnull, os.O_RDWR)  # The system hands out the lowest that is free.
    while descriptor <= _LAST_STANDARD_DESCRIPTOR:
        os.set_inheritable(descriptor, True)  # Worker processes need it too.
        descriptor = os.open(os.devnull, os.O_RDWR)
    os.close(descriptor)


class LossyStream:
    """A text stream that drops what it cannot write, and is otherwise the one that it wraps."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        """Write ``text`` if that is possible, and return its length in any case."""
        with suppress(*_STREAM_ERRORS):
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        """Flush the stream if that is possible."""
        with suppress(*_STREAM_ERRORS):
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def lossy(stream: TextIO | None) -> Any:
    """Wrap a standard stream. Python gives ``None`` for one that was closed at the start."""
    if stream is None:
        return open(os.devnull, "w", encoding="utf-8", errors="replace")  # noqa: PTH123
    return LossyStream(stream)

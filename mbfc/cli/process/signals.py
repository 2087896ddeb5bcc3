"""Stopping in good order on Ctrl-C and on SIGTERM.

A cluster's scheduler sends SIGTERM some seconds before it kills a job. Left alone, that signal ends
the process at once, perhaps between a header and its data file. Here it unwinds the program as
Ctrl-C does.
"""

import signal
from types import FrameType

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_received: list[int] = []


def raise_on_stop() -> None:
    """Make both signals raise ``KeyboardInterrupt``, unless the parent has them ignored."""
    for number in _STOP_SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt)


def _interrupt(number: int, frame: FrameType | None) -> None:
    _received.append(number)
    raise KeyboardInterrupt


def die_on_stop() -> None:
    """Let either signal end the process silently, once there is nothing left to unwind."""
    for number in _STOP_SIGNALS:
        if signal.getsignal(number) is _interrupt:
            signal.signal(number, signal.SIG_DFL)


def was_stopped() -> bool:
    """Say whether a signal came. A library that is loading may turn it into another error."""
    return bool(_received)


def stopped_status() -> int:
    """Return the exit status by which shells know the signal: 130 for Ctrl-C, 143 for SIGTERM."""
    number = _received[0] if _received else signal.SIGINT
    return 128 + number

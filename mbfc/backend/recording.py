"""Recording a computation as a graph of torch operations, for export.

A recording sees only what happens to tensors. A value that passes through NumPy or becomes a Python
number is frozen at what the example gave. That is right for a check or a warning, and wrong for a
threshold. Code that finds such a value uses the functions here, which keep it a tensor while a
graph is recorded and cost nothing otherwise.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_state = threading.local()


def is_recording() -> bool:
    """Say whether this thread is recording a graph."""
    return getattr(_state, "recording", False)


@contextmanager
def recording() -> Iterator[None]:
    """Mark a block in which a graph is recorded."""
    _state.recording = True
    try:
        yield
    finally:
        _state.recording = False


def number(value: Any) -> Any:
    """Return a single value as a float, unless it must stay a tensor in a recording."""
    return value if is_recording() else float(value)

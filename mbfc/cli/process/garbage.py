"""Putting off garbage collection while the libraries load.

Imports make many objects and free almost none, so collecting then only slows a short run.
"""

import gc

# How many new objects set off a collection: more than the imports make, and Python's own number.
_DEFERRED_THRESHOLD = 2_000_000
_USUAL_THRESHOLD = 700


def defer() -> None:
    """Hold collection off."""
    gc.set_threshold(_DEFERRED_THRESHOLD)


def resume() -> None:
    """Collect as usual again, for a long run. This does nothing unless :func:`defer` was called."""
    if gc.get_threshold()[0] == _DEFERRED_THRESHOLD:
        gc.freeze()  # What the imports made stays for good, and need not be searched again.
        gc.set_threshold(_USUAL_THRESHOLD)

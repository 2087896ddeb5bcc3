"""Leaving without unloading the libraries, which is slow beside a short run.

Every output has been closed and moved into place by then, so only the streams need flushing.
"""

import gc
import os
import sys
from typing import NoReturn

# These keep semaphores or connections, which only Python's own shutdown releases.
_MODULES_THAT_CLEAN_UP = ("multiprocessing.resource_tracker", "distributed")


def leave(status: int) -> NoReturn:
    """End the process with an exit status, which is 1 if standard output lost a result."""
    try:
        if sys.stdout is not None:
            sys.stdout.flush()
    except OSError as error:
        print(f"mbfc: error: standard output failed ({error.strerror}).", file=sys.stderr)
        status = status or 1
    sys.stderr.flush()
    gc.freeze()
    if any(name in sys.modules for name in _MODULES_THAT_CLEAN_UP):
        sys.exit(status)
    os._exit(status)

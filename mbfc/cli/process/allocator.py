"""Making the GNU C library reuse the memory that a fit has freed.

By default each thread has a heap of its own, whose free memory no other thread can use. That adds
a tenth to the default method's peak. And memory that is freed at the top of a heap goes back to the
system, only to be fetched again, page by page, for the next array.
"""

import ctypes
import os
import sys

# The numbers by which mallopt(3) knows its settings.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_LARGEST_IN_HEAP = 32 * 2**20  # Bytes. A larger array goes back to the system once it is free.
_USERS_SETTINGS = ("MALLOC_", "GLIBC_TUNABLES")  # How the names of such variables begin.


def share_one_heap() -> None:
    """Give all threads one heap, unless the user has tuned the allocator."""
    if sys.platform != "linux" or any(name.startswith(_USERS_SETTINGS) for name in os.environ):
        return
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is None:  # Other C libraries, such as musl, have no such settings.
        return
    mallopt(_M_ARENA_MAX, 1)
    mallopt(_M_MMAP_THRESHOLD, _LARGEST_IN_HEAP)
    mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_IN_HEAP)  # The ratio that glibc itself keeps.

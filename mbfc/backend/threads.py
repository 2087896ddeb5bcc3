"""How many threads the numerical libraries use, and sharing out work on arrays among them."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from importlib import import_module
from threading import Lock
from typing import Any, TypeVar

from threadpoolctl import threadpool_info, threadpool_limits

T = TypeVar("T")
_current_pool = ContextVar[ThreadPoolExecutor | None]("pool", default=None)
# BLAS has one thread count for the whole process, so only one fit at a time may take its threads.
_blas_threads_taken = Lock()


def available() -> int:
    """Return how many threads NumPy has: one for each core, unless the user has set fewer."""
    import_module("numpy")  # Its BLAS is counted only once it is loaded.
    counts = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
    return min(counts, default=os.cpu_count() or 1)


def one_core_spared() -> AbstractContextManager[Any]:
    """Leave a core to reading and writing. NumPy's idle threads would spin on it."""
    return threadpool_limits(max(1, available() - 1), "blas")


def limit(count: int) -> None:
    """Limit the threads for the rest of this process, in libraries loaded now or later."""
    threadpool_limits(count, "blas")
    torch = sys.modules.get("torch")
    if torch is not None:
        torch.set_num_threads(count)
    else:
        os.environ["OMP_NUM_THREADS"] = str(count)


@contextmanager
def worker_threads() -> Iterator[None]:
    """Give BLAS's threads to :func:`parallel_map` for a while.

    A fit is mostly elementwise work and small products, on which they would only spin. If another
    fit has the threads already, this one runs on its own thread alone.
    """
    if not _blas_threads_taken.acquire(blocking=False):
        yield
        return
    try:
        count = available()
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(count) as pool:
            token = _current_pool.set(pool if count > 1 else None)
            try:
                yield
            finally:
                _current_pool.reset(token)
    finally:
        _blas_threads_taken.release()


def parallel_map(function: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
    """Map a function, on several threads if this is within :func:`worker_threads`."""
    pool = _current_pool.get()
    if pool is None:
        return list(map(function, *arguments))
    return list(pool.map(function, *arguments))

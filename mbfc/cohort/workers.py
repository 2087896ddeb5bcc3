"""Running groups of jobs on this machine: in this process, or in a pool of others."""

import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import contextmanager

from mbfc.backend import threads
from mbfc.cohort.jobs import Group, Outcome, failures

# A function such as ``run_group``. It takes a group, and perhaps the lock by which threads take
# turns to fit. It raises no error, and can be sent to another process.
Work = Callable[..., list[Outcome]]

_MOST_WORKERS_ON_WINDOWS = 61  # Python can wait for no more processes there.
_OVERLAPPING_THREADS = 2


@contextmanager
def local_outcomes(
    work: Work, groups: Sequence[Group], workers: int
) -> Iterator[Iterator[Outcome]]:
    """Start the workers, and give the outcomes of ``work`` in the order in which they finish.

    Leaving the block waits for the groups that are under way, and starts no others.
    """
    workers = min(workers, len(groups))
    if sys.platform == "win32":
        workers = min(workers, _MOST_WORKERS_ON_WINDOWS)
    if len(groups) <= 1:
        yield (outcome for group in groups for outcome in work(group))
    elif workers == 1:
        with threads.one_core_spared(), ThreadPoolExecutor(_OVERLAPPING_THREADS) as executor:
            yield _overlapped(work, groups, executor)
    else:
        pool = _Pool(workers, may_fork=not groups[0][0].recipe.device)
        try:
            yield _in_pool(work, groups, pool)
        finally:
            pool.shut_down()


def _overlapped(work: Work, groups: Sequence[Group], executor: Executor) -> Iterator[Outcome]:
    """Fit one group while the one before it is written and the next is read."""
    fit_lock = threading.Lock()
    waiting = deque(groups)
    running: list[Future] = []
    while waiting or running:
        while waiting and len(running) < _OVERLAPPING_THREADS:
            running.append(executor.submit(work, waiting.popleft(), fit_lock))
        finished = wait(running, return_when=FIRST_COMPLETED).done
        for future in finished:
            running.remove(future)
            yield from future.result()


class _Pool:
    """Worker processes that share this one's cores, and can be replaced when one dies."""

    def __init__(self, workers: int, *, may_fork: bool = False) -> None:
        self.workers = workers
        self._start(may_fork=may_fork)

    def _start(self, *, may_fork: bool) -> None:
        import multiprocessing
        from concurrent.futures import ProcessPoolExecutor

        threads_each = max(1, threads.available() // self.workers)
        # A fork spares each worker the imports, but OpenMP's threads do not survive one.
        fork = may_fork and threads_each == 1 and sys.platform == "linux"
        context = multiprocessing.get_context("fork" if fork else "spawn")
        self._executor = ProcessPoolExecutor(self.workers, context, _start_worker, (threads_each,))
        self.submit(int)  # This forks now, before the progress bar has a thread.

    def submit(self, function: Callable, *arguments: object) -> Future:
        """Hand a call to a worker, which may have to be started for it."""
        with _ctrl_c_held_back():
            return self._executor.submit(function, *arguments)

    def shut_down(self) -> None:
        """Wait for the calls that are under way, and end the workers."""
        self._executor.shutdown(cancel_futures=True)

    def restart(self) -> None:
        """Start new workers after :meth:`shut_down`."""
        self._start(may_fork=False)


@contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """A worker inherits this block, so that Ctrl-C brings no traceback while it is starting."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_worker(thread_count: int) -> None:
    """Set a worker up. It finishes its group after Ctrl-C, and does not outlive its parent."""
    threads.limit(thread_count)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # A fork has inherited the program's handler.
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    import multiprocessing

    parent = multiprocessing.parent_process()
    if parent:
        parent.join()
        os._exit(1)


def _in_pool(work: Work, groups: Sequence[Group], pool: _Pool) -> Iterator[Outcome]:
    """Keep each worker busy with one group, so that few are in doubt when a worker dies."""
    waiting = deque(groups)
    running: dict[Future, Group] = {}
    while waiting or running:
        try:
            while waiting and len(running) < pool.workers:
                future = pool.submit(work, waiting[0])
                running[future] = waiting.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                outcomes = future.result()
                del running[future]
                yield from outcomes
        except BrokenExecutor:
            # One death breaks the whole pool. Trying each group alone finds the one to blame.
            pool.shut_down()
            for group in running.values():
                yield from _try_alone(work, group)
            running.clear()
            pool.restart()


def _try_alone(work: Work, group: Group) -> list[Outcome]:
    pool = _Pool(1)
    try:
        return pool.submit(work, group).result()
    except BrokenExecutor:
        return worker_died(group, "twice")
    finally:
        pool.shut_down()


def worker_died(group: Group, how_often: str) -> list[Outcome]:
    """Return the outcomes of a group on which each worker that tried it died."""
    return failures(
        group,
        f"{group[0].source}: its worker died ({how_often}). If memory ran out, use fewer workers.",
    )

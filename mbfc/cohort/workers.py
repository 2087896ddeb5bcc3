"""Running groups of jobs in this process, in local workers, or on a Dask cluster."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

from mbfc.backend import threads
from mbfc.cohort.jobs import Group, Outcome
from mbfc.cohort.running import failures
from mbfc.errors import MbfcError

# Takes a group, and perhaps the lock by which threads take turns. It is sent to other processes.
Work = Callable[..., list[Outcome]]


def run_groups(
    work: Work, groups: Sequence[Group], workers: int = 1, scheduler: str | None = None
) -> Iterator[Outcome]:
    """Start the workers, and return the outcomes in the order in which they finish."""
    workers = min(workers, len(groups))
    if scheduler:
        finished = _on_cluster(work, groups, _connect(scheduler))
    elif len(groups) <= 1:
        finished = map(work, groups)
    elif workers <= 1:
        finished = _overlapped(work, groups)
    else:
        pool = _pool(workers, may_fork=not groups[0][0].recipe.device)
        finished = _in_pool(work, groups, workers, pool)
    return chain.from_iterable(finished)


def _overlapped(work: Work, groups: Sequence[Group]) -> Iterator[list[Outcome]]:
    """Fit one group while the one before is written and the next is read."""
    from concurrent.futures import ThreadPoolExecutor
    from threading import Lock

    turn, running = Lock(), deque[Any]()
    with threads.one_core_spared(), ThreadPoolExecutor(2) as pool:
        for group in groups:
            running.append(pool.submit(work, group, turn))
            if len(running) == 2:
                yield running.popleft().result()
        yield running.popleft().result()


def _lost(group: Group, cause: object) -> list[Outcome]:
    return failures(
        group,
        f"{group[0].source}: its worker died ({cause}). If memory ran out, use fewer workers.",
    )


def _pool(workers: int, may_fork: bool = False) -> Any:
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    each = max(1, threads.available() // workers)
    # A fork spares each worker the imports, but OpenMP's threads do not survive one.
    fork = may_fork and each == 1 and sys.platform == "linux"
    context = multiprocessing.get_context("fork" if fork else "spawn")
    pool = ProcessPoolExecutor(workers, context, _start_worker, (each,))
    pool.submit(int)  # Forks now, before the progress bar has a thread.
    return pool


def _start_worker(each: int) -> None:
    import multiprocessing
    import signal
    import threading

    def leave_with_parent() -> None:
        parent = multiprocessing.parent_process()
        if parent:
            parent.join()
            os._exit(1)

    threads.limit(each)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave_with_parent, daemon=True).start()


def _in_pool(
    work: Work, groups: Sequence[Group], workers: int, pool: Any
) -> Iterator[list[Outcome]]:
    from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait

    waiting, running = deque(groups), dict[Any, Group]()
    try:
        while waiting or running:
            try:
                while waiting and len(running) < workers:
                    future = pool.submit(work, waiting[0])
                    running[future] = waiting.popleft()
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    outcomes = future.result()
                    del running[future]
                    yield outcomes
            except BrokenExecutor:
                # A death breaks the pool. Find the culprit by trying each alone.
                pool.shutdown()
                for group in running.values():
                    with _pool(1) as alone:
                        retry = alone.submit(work, group)
                        yield _lost(group, "twice") if retry.exception() else retry.result()
                pool, running = _pool(workers), {}
    finally:
        pool.shutdown(cancel_futures=True)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise MbfcError("--scheduler needs Dask. Run: pip install distributed") from error
    try:
        return Client(address, timeout=15)
    except (OSError, ValueError) as error:
        raise MbfcError(
            f"no Dask scheduler answers at {address}. Start one with `dask scheduler`, or use "
            "--jobs."
        ) from error


def _on_cluster(work: Work, groups: Sequence[Group], client: Any) -> Iterator[list[Outcome]]:
    from distributed import as_completed

    with client:
        if not client.nthreads():
            print("Waiting for a Dask worker to join.", file=sys.stderr)
        futures = {
            client.submit(work, [job.absolute() for job in group], pure=False): group
            for group in groups
        }
        for future in as_completed(futures):
            try:
                outcomes = future.result()
            except Exception as error:  # Dask gave up on it, or the scheduler went away.
                outcomes = _lost(futures[future], type(error).__name__)
            yield outcomes

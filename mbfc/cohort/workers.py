"""Running jobs in this process, in local workers, or on a Dask cluster."""

import os
import sys
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

from mbfc.cohort.jobs import Job, Outcome, run_job
from mbfc.errors import MbfcError


def run_jobs(
    jobs: Sequence[Job], workers: int = 1, scheduler: str | None = None
) -> Iterator[Outcome]:
    """Start the workers, and return the outcomes in the order in which they finish."""
    if scheduler:
        return _on_cluster(jobs, _connect(scheduler))
    if min(workers, len(jobs)) == 1:
        return map(run_job, jobs)
    workers = min(workers, len(jobs))
    return _in_pool(jobs, workers, _pool(workers, may_fork=not jobs[0].recipe.device))


def _lost(job: Job, cause: object) -> Outcome:
    message = f"{job.source}: its worker died ({cause}). If memory ran out, use fewer workers."
    return Outcome(job.name, "failed", error=message)


def _pool(workers: int, may_fork: bool = False) -> Any:
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    import torch

    threads = max(1, torch.get_num_threads() // workers)
    # A fork spares each worker the import of torch, but OpenMP's threads do not survive one.
    fork = may_fork and threads == 1 and sys.platform == "linux"
    context = multiprocessing.get_context("fork" if fork else "spawn")
    pool = ProcessPoolExecutor(workers, context, _start_worker, (threads,))
    pool.submit(int)  # Forks now, before the progress bar has a thread.
    return pool


def _start_worker(threads: int) -> None:
    import multiprocessing
    import signal
    import threading

    import torch

    def leave_with_parent() -> None:
        parent = multiprocessing.parent_process()
        if parent:
            parent.join()
            os._exit(1)

    torch.set_num_threads(threads)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave_with_parent, daemon=True).start()


def _in_pool(jobs: Sequence[Job], workers: int, pool: Any) -> Iterator[Outcome]:
    from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait

    waiting, running = deque(jobs), dict[Any, Job]()
    try:
        while waiting or running:
            try:
                while waiting and len(running) < workers:
                    future = pool.submit(run_job, waiting[0])
                    running[future] = waiting.popleft()
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    outcome = future.result()
                    del running[future]
                    yield outcome
            except BrokenExecutor:
                # A death breaks the pool. Find the culprit by trying each alone.
                pool.shutdown()
                for job in running.values():
                    with _pool(1) as alone:
                        retry = alone.submit(run_job, job)
                        yield _lost(job, "twice") if retry.exception() else retry.result()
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


def _on_cluster(jobs: Sequence[Job], client: Any) -> Iterator[Outcome]:
    from distributed import as_completed

    with client:
        if not client.nthreads():
            print("Waiting for a Dask worker to join.", file=sys.stderr)
        futures = {client.submit(run_job, job.absolute(), pure=False): job for job in jobs}
        for future in as_completed(futures):
            try:
                outcome = future.result()
            except Exception as error:  # Dask gave up on it, or the scheduler went away.
                outcome = _lost(futures[future], type(error).__name__)
            yield outcome

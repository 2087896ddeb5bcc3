"""Running groups of jobs on a Dask cluster, and checking what comes of it."""

import asyncio
import logging
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any

from mbfc import __version__
from mbfc.cohort import sidecars
from mbfc.cohort.jobs import Group, Outcome, failures
from mbfc.cohort.resuming import changed_outputs
from mbfc.cohort.workers import Work, worker_died
from mbfc.errors import MbfcError, require

_ANSWER_SECONDS = 15  # How long a scheduler may take to accept a connection.
_QUIET_SECONDS = 5  # After this long without a result, the scheduler is asked how things stand.
_SILENT_SECONDS = 60  # A scheduler that takes longer than this to answer has stopped.
_ARRIVAL_SECONDS = 10  # How long a network file system may take to show what a worker wrote.
_TIMEOUTS = (OSError, asyncio.TimeoutError)


@contextmanager
def cluster_outcomes(
    work: Work, groups: Sequence[Group], address: str
) -> Iterator[Iterator[Outcome]]:
    """Connect to a scheduler, and give the outcomes of ``work`` in the order in which they finish.

    Raises:
        MbfcError: If no scheduler answers, or one of its workers lacks this version of mbfc.
    """
    client = _connect(address)
    try:
        _check_workers(client)
        yield _checked(_finished_groups(work, groups, client, address))
    finally:
        _disconnect(client)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise MbfcError("--scheduler needs Dask. Run: pip install distributed") from error
    try:
        return Client(address, timeout=_ANSWER_SECONDS)
    except (*_TIMEOUTS, ValueError) as error:
        raise MbfcError(
            f"no Dask scheduler answers at {address}. Start one with `dask scheduler`, or use "
            "--jobs."
        ) from error


def _disconnect(client: Any) -> None:
    """Close a client quietly. One that is trying to reconnect would log a traceback."""
    logger = logging.getLogger("distributed.client")
    was_disabled = logger.disabled
    logger.disabled = True
    try:
        with suppress(*_TIMEOUTS):  # A scheduler that has stopped does not say goodbye.
            client.close(timeout=_ANSWER_SECONDS)
    finally:
        logger.disabled = was_disabled


def _make_task() -> Callable[..., Any]:
    """Return the function that workers run.

    It is nested so that Dask sends its code and not its name, and it gets the work as bytes. So a
    worker without mbfc can still say what is wrong, and the scheduler needs no mbfc at all.
    """

    def task(version: str, pickled_call: bytes = b"") -> object:
        """Return the outcomes of the call, or a text that says why this worker cannot make it."""
        try:
            import mbfc
        except ImportError as error:
            return f"cannot import mbfc ({error})"
        found = getattr(mbfc, "__version__", "of no known version")
        if found != version:
            return f"has mbfc {found}"
        if not pickled_call:
            return []
        work, group = pickle.loads(pickled_call)
        return work(group)

    return task


def _unfit_worker(worker: str, problem: str) -> str:
    return f"{worker} {problem}. Install mbfc {__version__} for every worker, and restart them."


def _check_workers(client: Any) -> None:
    """Refuse a cluster with an unfit worker. One that joins later fails the groups that it gets."""
    answers = client.run(_make_task(), __version__, on_error="ignore")
    for address, answer in sorted(answers.items()):
        require(not isinstance(answer, str), _unfit_worker(f"the Dask worker {address}", answer))
    if not client.nthreads():
        _say_waiting()


def _say_waiting() -> None:
    print("Waiting for a Dask worker to join.", file=sys.stderr)


def _finished_groups(
    work: Work, groups: Sequence[Group], client: Any, address: str
) -> Iterator[tuple[Group, list[Outcome]]]:
    """Submit all groups, and yield each with its outcomes as it finishes or is given up."""
    task = _make_task()
    finished: SimpleQueue = SimpleQueue()
    running = {}
    for group in groups:
        pickled_call = pickle.dumps((work, [job.absolute() for job in group]))
        future = client.submit(task, __version__, pickled_call, pure=False)
        future.add_done_callback(finished.put)
        running[future.key] = group

    had_workers = False
    while running:
        try:
            future = finished.get(timeout=_QUIET_SECONDS)
        except Empty:
            worker_count = _count_workers(client)
            if worker_count is None:
                break
            if had_workers and not worker_count:
                _say_waiting()
            had_workers = bool(worker_count)
            continue
        had_workers = True
        if _lost_scheduler(future):
            break
        group = running.pop(future.key)
        outcomes = _outcomes_of(future, group)
        future.release()  # Dask would redo a result that is still wanted when its worker is lost.
        yield group, outcomes

    error = (
        f"the Dask scheduler at {address} has stopped or cannot be reached. Start it again, and "
        "repeat this command to resume."
    )
    for group in running.values():
        yield group, failures(group, error)


def _count_workers(client: Any) -> int | None:
    """Return how many workers the scheduler has, or ``None`` if it does not answer."""
    if client.status != "running":
        return None
    try:
        return len(client.sync(client.scheduler.ncores, callback_timeout=_SILENT_SECONDS))
    except _TIMEOUTS:
        return None


def _lost_scheduler(future: Any) -> bool:
    """Say whether a future ended because its client is no longer connected."""
    return future.cancelled() and future.client.status != "running"


def _outcomes_of(future: Any, group: Group) -> list[Outcome]:
    """Return what a worker made of a group, or failures that name the cause."""
    from distributed import KilledWorker

    try:
        answer = future.result()
    except KilledWorker:
        return worker_died(group, "each time that Dask tried")
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".strip().rstrip(".")
        return failures(group, f"Dask could not run it ({cause}). See the cluster's logs.")
    if isinstance(answer, str):
        return failures(group, _unfit_worker("a Dask worker", answer))
    return answer


def _checked(finished: Iterator[tuple[Group, list[Outcome]]]) -> Iterator[Outcome]:
    """Pass on the outcomes, but as failures if the workers' files do not reach this machine."""
    delayed = []
    for group, outcomes in finished:
        if _has_arrived(group, outcomes):
            yield from outcomes
        else:
            delayed.append((group, outcomes))

    deadline = time.monotonic() + _ARRIVAL_SECONDS
    for group, outcomes in delayed:
        while not _has_arrived(group, outcomes):
            if time.monotonic() >= deadline:
                outcomes = failures(
                    group,
                    f"{group[0].outputs['corrected']}: a Dask worker wrote it, but it has not "
                    "arrived on this machine. Write to a file system that the workers share with "
                    "it, at the same path.",
                )
                break
            time.sleep(1)
        yield from outcomes


def _has_arrived(group: Group, outcomes: list[Outcome]) -> bool:
    """Say whether this machine sees the very files that a worker reports."""
    for job, outcome in zip(group, outcomes, strict=True):
        if not outcome.has_field:
            continue
        try:
            if sidecars.read(job.sidecar) != sidecars.as_stored(outcome.record):
                return False
            if changed_outputs(job, outcome.record):
                return False
        except (OSError, MbfcError):
            return False
    return True

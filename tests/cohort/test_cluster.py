"""Running on a Dask cluster, whose scheduler and workers are threads of this process."""

import asyncio
import sys
import threading
from pathlib import Path

import pytest
from builders.studies import CORRECT, write_folder
from distributed import LocalCluster
from helpers import cli, contents, names_in, refuses, succeeds, wait_until

from mbfc import MbfcError
from mbfc.cohort import cluster, running

pytestmark = pytest.mark.slow


@pytest.fixture
def dask():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        memory_limit=0,
    ) as local:
        yield local


def on(dask):
    return (*CORRECT, "--scheduler", dask.scheduler_address)


def before_each_group(monkeypatch, action):
    """Have the workers call ``action`` with each group's first job, before they look at it."""
    states_of = running.states_of
    monkeypatch.setattr(running, "states_of", lambda group: action(group[0]) or states_of(group))


def test_a_cluster_writes_the_files_that_one_process_does(dask):
    write_folder(3)
    assert "3 corrected" in succeeds(*on(dask))
    from_cluster = contents("out")
    assert "3 already" in succeeds(*on(dask))
    succeeds(*CORRECT, "--overwrite")
    assert contents("out") == from_cluster


def test_a_lost_worker_has_nothing_redone_that_it_finished(dask, monkeypatch):
    started = []

    def lose_the_other_worker_at_the_last_scan(job):
        started.append(job.name)
        if len(started) == 4:
            wait_until(lambda: len(dask.scheduler.tasks) == 1)  # The client has let go of three.
            (idle,) = (w for w in dask.workers.values() if not w.state.executing_count)
            dask.sync(idle.close)

    before_each_group(monkeypatch, lose_the_other_worker_at_the_last_scan)
    write_folder(4)
    assert "4 corrected" in succeeds(*on(dask))
    assert sorted(started) == ["0.nii", "1.nii", "2.nii", "3.nii"]


def test_results_that_do_not_reach_the_client_are_failures(dask, monkeypatch):
    correct = running._correct

    def correct_on_a_private_disk(group, *arguments):
        outcomes = correct(group, *arguments)
        if group[0].name == "1.nii":
            Path("out/1.nii").unlink()
        return outcomes

    monkeypatch.setattr(running, "_correct", correct_on_a_private_disk)
    monkeypatch.setattr(cluster, "_ARRIVAL_SECONDS", 0)
    write_folder(2)
    status, printed = cli(*on(dask))
    assert status == 1
    assert "1 corrected, 0 already up to date, 1 failed" in printed
    assert "out/1.nii: a Dask worker wrote it, but it has not arrived" in printed


def test_workers_with_another_version_are_refused_before_any_work(dask, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "9.9")
    write_folder(1)
    refuses(*on(dask), saying=["has mbfc ", "Install mbfc 9.9"])


def test_a_worker_with_another_version_that_joins_later_does_no_work(dask, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "9.9")
    monkeypatch.setattr(cluster, "_check_workers", lambda client: None)
    write_folder(1)
    status, printed = cli(*on(dask))
    assert (status, names_in("out")) == (1, [])
    assert "Install mbfc 9.9" in printed


def test_workers_without_mbfc_say_so(dask, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(MbfcError, match="cannot import mbfc"):
        patch.setitem(sys.modules, "mbfc", None)
        cluster.cluster_outcomes(running.run_group, [], dask.scheduler_address).__enter__()


def test_a_scheduler_that_falls_silent_is_named(dask, monkeypatch):
    async def never_answer(**_):
        await run_has_ended.wait()

    def lose_the_workers(client):
        dask.scale(0)
        wait_until(lambda: not dask.scheduler.workers)
        dask.scheduler.handlers["ncores"] = never_answer

    run_has_ended = asyncio.Event()
    monkeypatch.setattr(cluster, "_check_workers", lose_the_workers)
    monkeypatch.setattr(cluster, "_QUIET_SECONDS", 0.01)
    monkeypatch.setattr(cluster, "_SILENT_SECONDS", 0.01)
    write_folder(1)
    status, printed = cli(*on(dask))
    dask.loop.add_callback(run_has_ended.set)
    assert status == 1
    assert "has stopped or cannot be reached" in printed


def test_a_scheduler_that_stops_is_named(dask, monkeypatch):
    run_has_ended = threading.Event()

    def stop_the_scheduler(job):
        dask.loop.add_callback(dask.scheduler.close)
        run_has_ended.wait(120)
        raise MbfcError("too late")

    dask.shutdown_scheduler = False  # Or closing the cluster would wait for it to answer.
    before_each_group(monkeypatch, stop_the_scheduler)
    write_folder(1)
    words = on(dask)
    status, printed = cli(*words)
    run_has_ended.set()
    assert status == 1
    assert f"scheduler at {words[-1]} has stopped" in printed

"""Sharing a study among the threads and processes of one machine."""

import sys
import threading
from pathlib import Path

import pytest
from builders.dying_work import die_on_some
from builders.studies import CORRECT, write_folder
from helpers import contents, succeeds

from mbfc.cohort import workers
from mbfc.cohort.jobs import Outcome, Recipe
from mbfc.cohort.planner import make_plan
from mbfc.cohort.request import Request


def planned_groups(count):
    write_folder(count)
    request = Request(inputs=[Path("in")], outputs={"corrected": Path("out")}, recipe=Recipe("n4"))
    return make_plan(request).groups


def test_several_workers_write_the_files_that_one_does():
    write_folder(3)
    succeeds(*CORRECT, "--jobs", 2)
    from_workers = contents("out")
    succeeds(*CORRECT, "--overwrite")
    assert contents("out") == from_workers


@pytest.mark.slow
def test_only_the_scan_on_which_a_worker_dies_twice_fails():
    with workers.local_outcomes(die_on_some, planned_groups(3), 2) as outcomes:
        errors = {outcome.name: outcome.error for outcome in outcomes}
    assert "its worker died" in errors.pop("1.nii")
    assert errors == {"0.nii": "", "2.nii": ""}


def test_a_quick_failure_is_passed_on_while_the_scan_before_it_still_runs():
    failure_arrived = threading.Event()

    def work(group, fit_lock):
        if group[0].name == "0.nii":
            failure_arrived.wait(120)
        return [Outcome(group[0].name, "failed")]

    with workers.local_outcomes(work, planned_groups(2), 1) as outcomes:
        first = next(outcomes)
        failure_arrived.set()
    assert first.name == "1.nii"


def test_windows_gets_no_more_workers_than_it_can_wait_for(monkeypatch):
    def start_no_pool(count, may_fork):
        raise RuntimeError(f"{count} workers")

    groups = planned_groups(1) * 100
    monkeypatch.setattr(workers, "_Pool", start_no_pool)
    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match=r"^61 workers"):
        patch.setattr(sys, "platform", "win32")
        workers.local_outcomes(die_on_some, groups, 64).__enter__()

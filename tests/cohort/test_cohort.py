"""Many scans: folders, reruns, workers and clusters."""

import hashlib
import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    ROOT,
    assert_same,
    background,
    cli,
    free_port,
    listening,
    load,
    phantom,
    refuses,
    run,
    save,
    succeeds,
    wait_until,
)

import mbfc

P = phantom()
N4 = ("--method", "n4")
MBFC = (sys.executable, "-m", "mbfc")


def study(count):
    for index in range(count):
        save(f"in/{index}.nii.gz", (P.clean * P.field ** (1 + index / count)).astype(np.float32))


def finished(folder="out"):
    return {path.name: path.stat().st_mtime_ns for path in Path(folder).glob("*.nii.gz")}


def assert_like_one_process(folder="out"):
    succeeds("correct", "in", "-o", "alone", *N4)
    assert finished(folder).keys() == finished("alone").keys()
    for name in finished(folder):
        np.testing.assert_array_equal(load(f"{folder}/{name}"), load(f"alone/{name}"))


def test_a_folder_keeps_its_names_and_masks_are_matched_by_name():
    for name in ("a.nii", "deep/b.nii.gz"):
        save(f"in/{name}", P.image)
    save("in/a_mask.nii", P.labels > 1)
    save("in/deep/b_mask.nii", P.mask)
    printed = succeeds("correct", "in", "-o", "in/out", "--mask", "in", "--field", "fields", *N4)
    assert "Left out 2" in printed
    assert "2/2" in printed
    assert_same(load("fields/a.nii"), mbfc.correct(P.image, "n4", mask=P.labels > 1).field)
    assert_same(load("in/out/deep/b.nii.gz"), mbfc.correct(P.image, "n4").corrected)


def test_an_output_with_no_suffix_is_a_folder(scan):
    succeeds("correct", scan, "-o", "out/", *N4)
    assert list(finished()) == [scan]


def test_a_bad_scan_is_listed_and_does_not_stop_the_rest():
    study(2)
    Path("in/0_broken.nii").write_text("no scan")
    status, printed = cli("correct", "in", "-o", "out", *N4)
    assert status == 1
    assert "0_broken.nii" in printed.splitlines()[-1]
    assert len(finished()) == 2


def test_a_rerun_does_only_what_is_missing_or_out_of_date():
    study(4)
    succeeds("correct", "in", "-o", "out", *N4)
    before = finished()
    Path("out/0.nii.gz").unlink()
    Path("out/1.nii.gz").write_bytes(b"cut short")
    save("in/2.nii.gz", P.image * 2)
    assert "3 corrected, 1 already" in succeeds("correct", "in", "-o", "out", *N4)
    assert finished()["3.nii.gz"] == before["3.nii.gz"]
    assert_like_one_process()
    assert "4 corrected" in succeeds("correct", "in", "-o", "out", *N4, "-O", "iterations=3")


def test_clashes_are_refused_before_any_work():
    study(1)
    save("other/0.nii.gz", P.image)
    refuses(
        "correct",
        "in/0.nii.gz",
        "other/0.nii.gz",
        "-o",
        "out",
        saying=["in/0.nii.gz", "other/0.nii.gz"],
    )
    refuses("correct", "in", "-o", "other", saying="--overwrite")
    refuses("correct", "in", "-o", "in", "--overwrite", saying="is an input")
    Path("empty").mkdir()
    refuses("correct", "empty", "-o", "out", saying="no scans")


def test_the_sidecar_records_the_run_but_no_name():
    succeeds(
        "correct",
        save("Jane_Roe.nii", np.where(P.labels == 3, np.nan, P.image)),
        "-o",
        "Jane_Roe_out.nii",
    )
    text = Path("Jane_Roe_out.nii.json").read_text()
    record = json.loads(text)
    assert "Jane" not in text
    assert (record["format_version"], record["mbfc_version"], record["method"]) == (
        1,
        mbfc.__version__,
        "pairfit",
    )
    assert (
        record["weights_sha256"]
        == hashlib.sha256((ROOT / "bundles/pairfit/models/model.pt").read_bytes()).hexdigest()
    )
    assert "not finite" in record["warnings"][0]
    Path("Jane_Roe_out.nii.json").write_text(json.dumps({**record, "format_version": 2}))
    refuses("correct", "Jane_Roe.nii", "-o", "Jane_Roe_out.nii", saying="Upgrade mbfc")


@pytest.mark.slow
def test_local_workers_survive_a_death_and_a_killed_run_resumes():
    import psutil

    study(80)
    with background(*MBFC, "correct", "in", "-o", "out", *N4, "--jobs", 2) as process:
        wait_until(finished)
        psutil.Process(process.pid).children()[0].kill()
        wait_until(lambda: len(finished()) >= 8)
    done = finished()
    assert len(done) < 80
    run(*MBFC, "correct", "in", "-o", "out", *N4, "--jobs", 2)
    assert done.items() <= finished().items()
    assert not list(Path("out").glob(".*/*"))  # A kill just after a move leaves an empty folder.
    assert_like_one_process()


@pytest.mark.slow
def test_a_dask_cluster_finishes_although_a_worker_is_killed():
    study(80)
    port, dask = free_port(), (sys.executable, "-m", "dask")
    address = f"tcp://127.0.0.1:{port}"
    loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    worker = (*dask, "worker", address, *loopback, "--nthreads", 1, "--no-nanny")
    with (
        background(*dask, "scheduler", "--port", port, *loopback),
        background(*worker) as victim,
        background(*worker),
    ):
        wait_until(
            lambda: (
                listening(port) and Path("background.log").read_text().count("Registered to") == 2
            )
        )
        with background(
            *MBFC, "correct", "in", "-o", "out", *N4, "--scheduler", address, log="run.log"
        ) as process:
            wait_until(lambda: len(finished()) >= 3)
            os.kill(victim.pid, signal.SIGKILL)
            assert len(finished()) < 80
            assert process.wait(150) == 0, Path("run.log").read_text()
    assert_like_one_process()

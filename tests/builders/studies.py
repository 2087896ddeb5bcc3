"""Folders of tiny scans and BIDS data sets, and ways to read what a run made of them."""

import csv
import json
import multiprocessing
import os
import signal
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from helpers import AFFINE, QUICK, SMALL, cli, program, run

CORRECT = ("correct", "in", "-o", "out", *QUICK)
PARTICIPANT = ("bids", "raw", "out", "participant", *QUICK)
GROUP = ("bids", "raw", "out", "group")
BVEC = "0 1\n0 0\n0 0\n"


def shaded(power):
    """The small phantom, under its field raised to a power."""
    return (SMALL.clean * SMALL.field**power).astype(np.float32)


def write_scan(path, data=SMALL.image):
    """Write NIfTI with the units that the BIDS validator asks for."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(data.astype(np.uint8) if data.dtype == bool else data, AFFINE)
    image.header.set_xyzt_units("mm", "sec")
    nib.save(image, path)
    return path


def write_folder(count):
    """Write ``in/0.nii`` and so on, each with another field."""
    return [write_scan(f"in/{index}.nii", shaded(1 + index / count)) for index in range(count)]


def add_bids_scan(name="sub-01/anat/sub-01_T1w", data=SMALL.image, **sidecar):
    """Add a scan to the data set ``raw``, which is made if need be."""
    path = write_scan(f"raw/{name}.nii.gz", data)
    if sidecar:
        Path(f"raw/{name}.json").write_text(json.dumps(sidecar))
    description = Path("raw/dataset_description.json")
    if not description.exists():
        description.write_text('{"Name": "A study", "BIDSVersion": "1.9.0"}')
    return path


def add_participants(*labels):
    """Add a T1-weighted scan for each label."""
    return [add_bids_scan(f"sub-{label}/anat/sub-{label}_T1w") for label in labels]


def add_diffusion_scan():
    """Add a series of two volumes for sub-01, and return the path of its bvec."""
    add_bids_scan("sub-01/dwi/sub-01_dwi", np.stack([SMALL.image, SMALL.image / 2], -1))
    Path("raw/sub-01/dwi/sub-01_dwi.bval").write_text("0 1000\n")
    bvec = Path("raw/sub-01/dwi/sub-01_dwi.bvec")
    bvec.write_text(BVEC)
    return bvec


def strict_json(path):
    """Read JSON as programs in other languages do, which know no NaN."""

    def refuse(constant):
        raise AssertionError(f"{path} holds {constant}")

    return json.loads(Path(path).read_text(), parse_constant=refuse)


def edit_json(path, **keys):
    Path(path).write_text(json.dumps(strict_json(path) | keys))


def table_rows(path="out/qc.tsv"):
    with Path(path).open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream, delimiter="\t"))


def table_states(path="out/qc.tsv"):
    """Each row's status. Any scan that has a result is ``corrected``, however its quality is."""
    return ["corrected" if row["output"] != "n/a" else row["status"] for row in table_rows(path)]


def validator_errors(folder):
    verdict = run(program("bids-validator-deno"), folder, "--format", "json", check=False)
    issues = json.loads(verdict.stdout)["issues"]["issues"]
    return [issue for issue in issues if issue["severity"] == "error"]


def in_children(function, arguments):
    """Call a function on each argument in a forked process, all at once. Return the exit codes."""
    context = multiprocessing.get_context("fork")
    barrier = context.Barrier(len(arguments))

    def start_together(argument):
        barrier.wait()
        function(argument)

    children = [context.Process(target=start_together, args=[argument]) for argument in arguments]
    for child in children:
        child.start()
    for child in children:
        child.join()
    return [child.exitcode for child in children]


def before_moving_in(ending, action):
    """Call ``action`` once, just before a file with this ending is moved into place.

    The hook cannot be taken back, so this is for a child process.
    """
    pending = [action]

    def hook(event, arguments):
        if event == "os.rename" and str(arguments[1]).endswith(ending) and pending:
            pending.pop()()

    sys.addaudithook(hook)


def killed_before(ending, *words):
    """Run a command that gets SIGKILL just before it moves a file with this ending into place."""

    def run_until_killed(_):
        before_moving_in(ending, lambda: os.kill(os.getpid(), signal.SIGKILL))
        cli(*words)

    assert in_children(run_until_killed, [None]) == [-signal.SIGKILL]

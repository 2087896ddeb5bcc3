"""How the time to plan a study grows with its size. Ten times the scans may take 15 times as long.

Planning is all that a run does before its first fit: finding the scans, naming their outputs and
checking every path. It is measured in CPU seconds, so the machine need not be quiet.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.harness.pages import markdown_table, write_table
from mbfc.cohort.jobs import Recipe
from mbfc.cohort.planner import make_plan
from mbfc.cohort.request import Request

SCANS = 1000
GROWTH = 10
MOST_SLOWDOWN = 15


def write_scan(stem: Path, voxels: bytes) -> None:
    """Write a scan and its JSON sidecar."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    Path(f"{stem}.nii").write_bytes(voxels)
    Path(f"{stem}.json").write_text(json.dumps({"EchoTime": 0.003}))


def write_bids(root: Path, count: int, voxels: bytes) -> None:
    """Write a participant for each scan, which makes the root as large as it can be."""
    for number in range(count):
        write_scan(root / f"sub-{number}/anat/sub-{number}_T1w", voxels)
    (root / "dataset_description.json").write_text(json.dumps({"Name": "A study"}))
    (root / "T1w.json").write_text(json.dumps({"FlipAngle": 8}))


def write_flat_folder(root: Path, count: int, voxels: bytes) -> None:
    """Write all scans into one folder."""
    for number in range(count):
        write_scan(root / f"scan{number}_T1w", voxels)


LAYOUTS = {"A BIDS data set": write_bids, "One flat folder": write_flat_folder}


def seconds_to_plan(write_study: Callable[[Path, int, bytes], None], count: int) -> float:
    """Write a study of ``count`` tiny scans, and return the CPU seconds that planning it takes."""
    voxels = nib.Nifti1Image(np.ones((4, 4, 4), np.uint8), np.eye(4)).to_bytes()
    with tempfile.TemporaryDirectory() as folder:
        study, output = Path(folder, "study"), Path(folder, "corrected")
        write_study(study, count, voxels)
        os.utime(study, (1, 1))  # As in real use, the study was not made a moment ago.
        request = Request(inputs=[study], outputs={"corrected": output}, recipe=Recipe("n4"))
        start = time.process_time()
        plan = make_plan(request)
        seconds = time.process_time() - start
    if len(plan.jobs) != count:
        raise SystemExit(f"{len(plan.jobs)} of {count} scans were planned.")
    return seconds


def main() -> int:
    """Measure each layout, and return 1 if any grows too fast."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--scans",
        type=int,
        default=SCANS,
        help="in the smaller study; only the default, %(default)s, is written into the manual",
    )
    small = parser.parse_args().scans
    large = GROWTH * small
    rows, slowdowns = [], []
    for name, write_study in LAYOUTS.items():
        seconds_to_plan(write_study, 1)  # Imports and the BIDS schema would flatter the ratio.
        small_s = seconds_to_plan(write_study, small)
        large_s = seconds_to_plan(write_study, large)
        slowdowns.append(large_s / small_s)
        rows.append([name, f"{small_s:.1f}", f"{large_s:.1f}", f"{slowdowns[-1]:.1f}"])
    heading = ["Input", f"{small:,} scans, CPU s", f"{large:,} scans, CPU s", "Times as long"]
    table = markdown_table(heading, rows)
    if small == SCANS:
        write_table("docs/studies.md", "planning", table)
    else:
        print(table)
    return 1 if max(slowdowns) > MOST_SLOWDOWN else 0


if __name__ == "__main__":
    sys.exit(main())

"""Measure scans per second in a data loader, in the layer and on a folder, beside ANTs.

This needs a quiet machine.
"""

import shutil
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import mean

from benchmarks.harness.arguments import parser_for
from benchmarks.harness.names import ANTS_DEFAULTS
from benchmarks.harness.pages import format_ratio, markdown_table, write_table
from benchmarks.harness.tasks import WORKERS
from benchmarks.harness.timing import cost_of, task_command, where_measured
from benchmarks.speed import PAGE, command_for
from mbfc.methods import METHODS

HEADING = ("Scans per second (times as many as ANTs)", "In a loader", "In the layer", "On a folder")
_STUDY_SIZE = 100
_SCANS_FOR_ANTS = 8


def throughput_table(study: Path, work: Path, methods: Sequence[str]) -> str:
    """Time ANTs and each method on a folder that holds only scans."""
    scans = sorted(study.iterdir())
    ants_rate = _ants_scans_per_second(scans[:_SCANS_FOR_ANTS], work)
    rows = [[ANTS_DEFAULTS, "", "", f"{ants_rate:.2g}"]]
    for method in methods:
        folder = cost_of([*command_for(method, study, work / method), "--jobs", WORKERS])
        rates = [
            cost_of(task_command("rate_in_loader", method, study)).reported,
            cost_of(task_command("rate_in_layer", method, study)).reported,
            len(scans) / folder.seconds,
        ]
        rows.append([method, *(f"{rate:.2f} ({format_ratio(rate / ants_rate)})" for rate in rates)])
    return markdown_table(HEADING, rows)


def _ants_scans_per_second(scans: Sequence[Path], work: Path) -> float:
    """Run one process of one thread for each worker.

    The time is what each reports, since the real command does not have to import antspyx.
    """

    def seconds_for(scan: Path) -> float:
        command = command_for(ANTS_DEFAULTS, scan, work / scan.name)
        return cost_of(command, environment={"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1"}).reported

    with ThreadPoolExecutor(WORKERS) as pool:
        return WORKERS / mean(pool.map(seconds_for, scans))


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    data = parser_for(__doc__).parse_args(argv).data
    scans = sorted((data / "ixi" / "train").glob("*T1w.nii.gz"))[:_STUDY_SIZE]
    if len(scans) < _STUDY_SIZE:
        raise SystemExit(f"{data}: ixi/train needs {_STUDY_SIZE} heads. See docs/benchmarks.md.")
    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary)
        study = work / "study"
        study.mkdir()
        for scan in scans:
            shutil.copy(scan, study)
        table = throughput_table(study, work, list(METHODS))
    write_table(PAGE, "throughput", f"{table}\n{where_measured()}")


if __name__ == "__main__":
    main()

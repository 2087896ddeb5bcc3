"""Measure speed and memory beside ANTs, SimpleITK and n4ax. This needs a quiet machine."""

# Import nothing large here: a child's peak memory starts at that of this process.
import compileall
import shutil
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import mbfc
from benchmarks.harness.arguments import parser_for
from benchmarks.harness.names import ANTS_DEFAULTS, ANTS_FLAGS, ANTS_FMRIPREP
from benchmarks.harness.pages import format_ratio, markdown_table, write_table
from benchmarks.harness.published import Published, Timing
from benchmarks.harness.tables import write_all_tables
from benchmarks.harness.timing import MBFC, Cost, cost_of, peer_command, task_command
from mbfc.methods import METHODS

DROP_IN = "mbfc ants"
TIMED = (ANTS_FMRIPREP, DROP_IN, *METHODS)  # ANTs at its defaults is timed in every run.
PAGE = "docs/speed.md"
COMMANDS_HEADING = ("Corrector", "Whole command, s", "Times as fast as ANTs", "Peak memory, MB")
FIT_HEADING = ("Program", "Seconds", "As a multiple of mbfc's")
SMALL_HEADING = ("Corrector", "Whole command, s")
MEMORY_HEADING = ("Input", "Peak memory, MB")
THROUGHPUT_HEADING = ("Command", "Heads per hour", "Times as many as ANTs")

_QUICK = (DROP_IN, "n4", "pairfit")  # Runs this short vary twofold, so they are repeated.
_REPEATS = 5
_STUDY_SIZE = 16


def command_for(corrector: str, source: Path, output: Path) -> list[object]:
    """Return the whole command with which a corrector corrects a file, or a method a folder."""
    ants_arguments = ["-d", 3, "-i", source, "-o", output]
    if corrector in ANTS_FLAGS:
        return peer_command("ants", *ants_arguments, *ANTS_FLAGS[corrector])
    if corrector == DROP_IN:
        return [*MBFC, "ants", *ants_arguments]
    return [*MBFC, "correct", source, "-o", output, "--overwrite", "--method", corrector]


def time_one_head(correctors: Sequence[str], head: Path, work: Path) -> dict[str, Timing]:
    """Time ANTs at its defaults, and then the correctors."""
    output = work / "out.nii.gz"
    ants = cost_of(command_for(ANTS_DEFAULTS, head, output))

    def timing(command: Cost, in_process_seconds: float) -> Timing:
        return Timing(in_process_seconds, command.seconds, command.megabytes, ants.seconds)

    timings = {ANTS_DEFAULTS: timing(ants, ants.reported)}
    for corrector in correctors:
        repeats = _REPEATS if corrector in _QUICK else 1
        command = cost_of(command_for(corrector, head, output), repeats=repeats)
        if corrector in ANTS_FLAGS:
            in_process = command
        elif corrector == DROP_IN:
            in_process = cost_of(task_command("time_n4_fit", head), repeats=repeats)
        else:
            in_process = cost_of(task_command("time_method", corrector, head), repeats=repeats)
        timings[corrector] = timing(command, in_process.reported)
    return timings


def fit_table(head: Path, timings: dict[str, Timing]) -> str:
    """Compare N4's fit alone, at equal sampling and iteration counts."""
    seconds = {
        "mbfc": timings[DROP_IN].in_process_seconds,
        "ANTs, with its reading and writing": timings[ANTS_DEFAULTS].in_process_seconds,
        "SimpleITK": cost_of(peer_command("time_simpleitk", head)).reported,
        "n4ax": cost_of(peer_command("time_n4ax", head), repeats=_REPEATS).reported,
    }
    rows = [
        (name, f"{value:.2f}", format_ratio(value / seconds["mbfc"]))
        for name, value in seconds.items()
    ]
    return markdown_table(FIT_HEADING, rows)


def commands_table(scan: Path, work: Path) -> str:
    """Compare the whole commands of the quick correctors and of the peers on one scan."""
    output = work / "out.nii.gz"
    commands = {
        ANTS_DEFAULTS: command_for(ANTS_DEFAULTS, scan, output),
        "n4ax, with SimpleITK for the files": peer_command("n4ax", scan, output),
        **{corrector: command_for(corrector, scan, output) for corrector in _QUICK},
        "only reading and writing": task_command("read_and_write", scan, output),
    }
    costs = {name: cost_of(command) for name, command in commands.items()}
    ants_seconds = costs[ANTS_DEFAULTS].seconds
    rows = [
        (
            name,
            f"{cost.seconds:.2f}",
            format_ratio(ants_seconds / cost.seconds),
            f"{cost.megabytes:.0f}",
        )
        for name, cost in costs.items()
    ]
    return markdown_table(COMMANDS_HEADING, rows)


def small_scan_table(scan: Path, work: Path) -> str:
    """Compare ANTs with the drop-in on a scan so small that starting up matters."""
    rows = []
    for corrector in (ANTS_DEFAULTS, DROP_IN):
        command = [*command_for(corrector, scan, work / "out.nii.gz"), "-s", 2]
        rows.append((corrector, f"{cost_of(command, repeats=_REPEATS).seconds:.2f}"))
    return markdown_table(SMALL_HEADING, rows)


def memory_table(data: Path, head: Path, work: Path) -> str:
    """Show how memory grows with the length of a series, and with the number of scans."""
    series = work / "series.nii.gz"
    series_megabytes = cost_of(task_command("make_series", head, series)).reported
    commands = {
        f"A series of 200 volumes, which is {series_megabytes:.0f} MB as float32": command_for(
            "pairfit", series, work / "out.nii.gz"
        ),
        "A folder of 15 IXI scans, with `n4`": command_for("n4", data / "ixi/test", work / "few"),
        "A folder of 145 IXI scans, with `n4`": command_for("n4", data / "ixi", work / "many"),
    }
    rows = [(name, f"{cost_of(command).megabytes:.0f}") for name, command in commands.items()]
    return markdown_table(MEMORY_HEADING, rows)


def throughput_table(head: Path, work: Path) -> str:
    """Compare the heads per hour of a study with those of two ANTs processes."""
    study = work / "study"
    study.mkdir()
    for index in range(_STUDY_SIZE):
        shutil.copy(head, study / f"{index}.nii.gz")
    ants_rate = _ants_heads_per_hour(head, work)
    rates = {"Two ANTs processes, one thread each": ants_rate}
    for method, jobs in (("pairfit", 1), ("pairfit", 2), ("n4", 2)):
        cost = cost_of([*command_for(method, study, work / "corrected"), "--jobs", jobs])
        rates[f"`mbfc correct --method {method} --jobs {jobs}`"] = _STUDY_SIZE * 3600 / cost.seconds
    rows = [(name, f"{rate:.0f}", format_ratio(rate / ants_rate)) for name, rate in rates.items()]
    return markdown_table(THROUGHPUT_HEADING, rows)


def _ants_heads_per_hour(head: Path, work: Path, processes: int = 2) -> float:
    def correct(index: int) -> Cost:
        command = command_for(ANTS_DEFAULTS, head, work / f"ants{index}.nii.gz")
        return cost_of(command, environment={"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1"})

    start = time.perf_counter()
    with ThreadPoolExecutor(processes) as pool:
        list(pool.map(correct, range(processes)))
    return processes * 3600 / (time.perf_counter() - start)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = parser_for(__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=TIMED,
        metavar="CORRECTOR",
        help="time only these and ANTs, on one head, and keep all other published figures",
    )
    arguments = parser.parse_args(argv)
    data = arguments.data
    head = data / "scans" / "head_t1w_1mm.nii.gz"
    compileall.compile_dir(Path(mbfc.__file__).parent, quiet=1)  # As an installer does.
    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary)
        timings = time_one_head(arguments.only or TIMED, head, work)
        published = Published.load()
        for corrector in arguments.only or timings:
            published.timings[corrector] = timings[corrector]
        published.save()
        write_all_tables(published)
        if arguments.only:
            return
        large_head = work / "large.nii.gz"
        cost_of(task_command("enlarge", head, large_head))
        write_table(PAGE, "fit", fit_table(head, timings))
        write_table(PAGE, "head", commands_table(head, work))
        write_table(PAGE, "large head", commands_table(large_head, work))
        write_table(PAGE, "small head", small_scan_table(data / "formats/head_small.nii.gz", work))
        write_table(PAGE, "memory", memory_table(data, head, work))
        write_table(PAGE, "throughput", throughput_table(head, work))


if __name__ == "__main__":
    main()

"""Measure speed and memory beside ANTs, SimpleITK and n4ax. This needs a quiet machine."""

# Import nothing large here: a child's peak memory starts at that of this process.
import compileall
import tempfile
from collections.abc import Sequence
from pathlib import Path

import mbfc
from benchmarks.harness.arguments import parser_for
from benchmarks.harness.names import ANTS_DEFAULTS, ANTS_FLAGS, ANTS_FMRIPREP, FLOOR
from benchmarks.harness.pages import format_ratio, markdown_table, write_table
from benchmarks.harness.published import Published, Timing
from benchmarks.harness.tables import timing_table, write_all_tables
from benchmarks.harness.timing import (
    MBFC,
    Cost,
    cost_of,
    median_cost,
    peer_command,
    task_command,
    where_measured,
)
from mbfc.methods import METHODS

DROP_IN = "mbfc ants"
N4AX = "n4ax"
BASELINES = (ANTS_DEFAULTS, FLOOR)  # Every ratio is to one of these.
TIMED = (ANTS_FMRIPREP, N4AX, DROP_IN, *METHODS)
PAGE = "docs/speed.md"
PARTS = ("head", "large", "small", "memory")
COMMANDS_HEADING = ("Corrector", "Whole command, s", "Times as fast as ANTs", "Peak memory, MB")
FIT_HEADING = ("Program", "Seconds", "As a multiple of mbfc's")
SMALL_HEADING = ("Corrector", "Whole command, s")
MEMORY_HEADING = ("Input", "Peak memory, MB")

_ROUNDS = 3
_QUICK = (FLOOR, DROP_IN, "n4", "pairfit")  # Runs this short vary most, so they are repeated.
_REPEATS = 3


def command_for(corrector: str, source: Path, output: Path) -> list[object]:
    """Return the whole command with which a corrector corrects a file, or a method a folder."""
    ants_arguments = ["-d", 3, "-i", source, "-o", output]
    if corrector in ANTS_FLAGS:
        return peer_command("ants", *ants_arguments, *ANTS_FLAGS[corrector])
    if corrector == N4AX:
        return peer_command("n4ax", source, output)
    if corrector == FLOOR:
        return task_command("floor", source, output)
    if corrector == DROP_IN:
        return [*MBFC, "ants", *ants_arguments]
    return [*MBFC, "correct", source, "-o", output, "--overwrite", "--method", corrector]


def time_one_head(correctors: Sequence[str], head: Path, work: Path) -> dict[str, Timing]:
    """Time the correctors in turn, for several rounds, and take medians.

    A shared machine's speed drifts. Taking turns spreads that evenly over the correctors.
    """
    commands: dict[str, list[Cost]] = {corrector: [] for corrector in correctors}
    computations: dict[str, list[Cost]] = {corrector: [] for corrector in correctors}
    for round_number in range(_ROUNDS):
        for corrector in correctors:
            if round_number > 0 and corrector == ANTS_FMRIPREP:  # It is slow, and no baseline.
                continue
            command = command_for(corrector, head, work / "out.nii.gz")
            cost = cost_of(command, repeats=_REPEATS if corrector in _QUICK else 1)
            commands[corrector].append(cost)
            computations[corrector].append(_computation(corrector, head, cost))

    timings = {}
    for corrector in correctors:
        whole, computation = median_cost(commands[corrector]), median_cost(computations[corrector])
        timings[corrector] = Timing(computation.reported, whole.seconds, whole.megabytes)
    return timings


def _computation(corrector: str, head: Path, whole_command: Cost) -> Cost:
    """Return the cost of a run that reports the seconds of computing alone."""
    if corrector in ANTS_FLAGS:
        return whole_command
    if corrector == FLOOR:
        return Cost(seconds=0.0, megabytes=0.0, reported=0.0)
    if corrector == N4AX:
        return cost_of(peer_command("time_n4ax", head))
    if corrector == DROP_IN:
        return cost_of(task_command("time_n4_fit", head))
    return cost_of(task_command("time_method", corrector, head))


def publish_head(head: Path, work: Path) -> None:
    """Time everything on one head, and update each page that shows those figures."""
    published = Published.load()
    published.timings = time_one_head([*BASELINES, *TIMED], head, work)
    published.save()
    write_all_tables(published)
    write_table(PAGE, "processor", where_measured())
    write_table(PAGE, "fit", fit_table(head, published.timings))


def fit_table(head: Path, timings: dict[str, Timing]) -> str:
    """Compare N4's fit alone, at equal sampling and iteration counts."""
    seconds = {
        "mbfc": timings[DROP_IN].in_process_seconds,
        "ANTs, with its reading and writing": timings[ANTS_DEFAULTS].in_process_seconds,
        "SimpleITK": cost_of(peer_command("time_simpleitk", head)).reported,
        N4AX: timings[N4AX].in_process_seconds,
    }
    rows = [
        (name, f"{value:.2f}", format_ratio(value / seconds["mbfc"]))
        for name, value in seconds.items()
    ]
    return markdown_table(FIT_HEADING, rows)


def large_scan_table(head: Path, work: Path) -> str:
    """Compare the whole commands of the quick correctors and the peers, at ten times the voxels."""
    scan = work / "large.nii.gz"
    cost_of(task_command("enlarge", head, scan))
    costs = {
        corrector: cost_of(command_for(corrector, scan, work / "out.nii.gz"))
        for corrector in (ANTS_DEFAULTS, N4AX, *_QUICK)
    }
    rows = []
    for name, cost in costs.items():
        times_as_fast = format_ratio(costs[ANTS_DEFAULTS].seconds / cost.seconds)
        rows.append((name, f"{cost.seconds:.1f}", times_as_fast, f"{cost.megabytes:.0f}"))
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


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = parser_for(__doc__)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument(
        "--parts", nargs="+", choices=PARTS, default=PARTS, help="measure only these tables"
    )
    choice.add_argument(
        "--only",
        nargs="+",
        choices=TIMED,
        metavar="CORRECTOR",
        help="time only these and the baselines on one head, print the table, and publish nothing",
    )
    arguments = parser.parse_args(argv)
    data = arguments.data
    head = data / "scans" / "head_t1w_1mm.nii.gz"
    compileall.compile_dir(Path(mbfc.__file__).parent, quiet=1)  # As an installer does.

    def publish(name: str, table: str) -> None:
        write_table(PAGE, name, f"{table}\n{where_measured()}")

    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary)
        if arguments.only:
            print(timing_table(time_one_head([*BASELINES, *arguments.only], head, work)))
            return
        if "head" in arguments.parts:
            publish_head(head, work)
        if "large" in arguments.parts:
            publish("large head", large_scan_table(head, work))
        if "small" in arguments.parts:
            publish("small head", small_scan_table(data / "formats/head_small.nii.gz", work))
        if "memory" in arguments.parts:
            publish("memory", memory_table(data, head, work))


if __name__ == "__main__":
    main()

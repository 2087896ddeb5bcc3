"""Timing programs and functions, with their peak memory."""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

MBFC = (sys.executable, "-m", "mbfc")
FMRIPREP = ("-b", "[200]", "-c", "[50x50x50x50,1e-07]", "-s", "4")


@dataclass(frozen=True)
class Cost:
    """What a program took. ``inner`` is the last number that it printed, if any."""

    seconds: float
    megabytes: float
    inner: float


def cost_of(command: Sequence[object], repeats: int = 1, **environment: str) -> Cost:
    """Return the median of some runs.

    Call this from a process that is small: Linux starts a child's peak at its parent's.
    """
    runs = []
    for _ in range(repeats):
        began = time.perf_counter()
        with subprocess.Popen(
            list(map(str, command)),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=os.environ | environment,
        ) as process:
            printed = process.stdout.read() if process.stdout else ""
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"{command} failed:\n{printed}")
        last = printed.split()[-1] if printed.split() else ""
        inner = float(last) if last.replace(".", "", 1).isdecimal() else float("nan")
        runs.append((time.perf_counter() - began, usage.ru_maxrss / 1024, inner))
    return Cost(*map(median, zip(*runs, strict=True)))


def peer_command(*words: object) -> list[str]:
    """Return the command line that runs ``peer.py`` in the peers' environment."""
    here = Path(__file__).parent
    home = Path(os.environ.get("MBFC_PEERS", here.parent / ".venv-peers"))
    return [str(home / "bin" / "python"), str(here / "peer.py"), *map(str, words)]


def table(heading: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Return a Markdown table."""
    lines = [heading, ["---"] * len(heading), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def publish(name: str, text: str, where: str = "docs/results.md") -> None:
    """Print a table, and put it into the docs between the markers with its name."""
    print(text if where.startswith("docs") else f"Updated {where}")
    page = Path(__file__).parents[1] / where
    start, end = f"<!-- {name} -->\n", f"<!-- end of {name} -->"
    before, _, rest = page.read_text("utf-8").partition(start)
    page.write_text(before + start + text + end + rest.partition(end)[2], "utf-8")


if __name__ == "__main__":  # Time a method in this process, without reading or writing.
    import mbfc
    from mbfc.io.read_write import read_scan

    method, path, *checkpoint = sys.argv[1:]
    options = {"checkpoint": checkpoint[0]} if checkpoint else {}
    scan, times = read_scan(path), []
    samples = scan.data[2::4, 2::4, 2::4].copy(order="F")
    for _ in range(5 if method == "fit" else 3):
        began = time.perf_counter()
        if method == "fit":  # What the peers are timed on: ANTs' samples and iteration counts.
            mbfc.n4_log_field(samples)
        else:
            mbfc.correct(scan.data, method, spacing=scan.header.get_zooms(), **options)
        times.append(time.perf_counter() - began)
    print(median(times))

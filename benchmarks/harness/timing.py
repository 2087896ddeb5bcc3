"""Timing other programs, with their peak memory."""

import math
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

MBFC = (sys.executable, "-m", "mbfc")
_HERE = Path(__file__).parent


@dataclass(frozen=True)
class Cost:
    """What a program took. ``reported`` is the number that it printed last, or else NaN."""

    seconds: float
    megabytes: float
    reported: float


def cost_of(
    command: Sequence[object], *, repeats: int = 1, environment: Mapping[str, str] | None = None
) -> Cost:
    """Run a command, and return the median cost of its runs.

    Call this from a process that is small, since Linux starts a child's peak at its parent's.
    """
    return median_cost([_run_once(command, environment or {}) for _ in range(repeats)])


def median_cost(runs: Sequence[Cost]) -> Cost:
    """Return the median of each figure."""
    return Cost(
        seconds=median(run.seconds for run in runs),
        megabytes=median(run.megabytes for run in runs),
        reported=median(run.reported for run in runs),
    )


def _run_once(command: Sequence[object], environment: Mapping[str, str]) -> Cost:
    start = time.perf_counter()
    with subprocess.Popen(
        [str(word) for word in command],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env={**os.environ, **environment},
    ) as process:
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)  # Unlike wait(), this tells the peak memory.
    seconds = time.perf_counter() - start
    if status != 0:
        raise SystemExit(f"{command} failed:\n{printed}")
    return Cost(seconds, usage.ru_maxrss / 1024, _last_number(printed))


def _last_number(printed: str) -> float:
    try:
        return float(printed.split()[-1])
    except (IndexError, ValueError):
        return math.nan


def where_measured() -> str:
    """Return a line that names this machine's processor, since even ratios depend on it."""
    description = Path("/proc/cpuinfo")
    text = description.read_text("utf-8") if description.exists() else ""
    model = re.search(r"^model name\s*: (.*)", text, re.MULTILINE)
    name = model[1] if model else platform.processor()
    return f"Measured on {os.cpu_count()} cores: {name}.\n"


def peer_command(*words: object) -> list[object]:
    """Return the command line that runs ``peer.py`` in the environment that has ANTs."""
    environment = Path(os.environ.get("MBFC_PEERS", _HERE.parents[1] / ".venv-peers"))
    return [environment / "bin" / "python", _HERE / "peer.py", *words]


def task_command(*words: object) -> list[object]:
    """Return the command line that runs one task of ``tasks.py`` in a process of its own."""
    return [sys.executable, _HERE / "tasks.py", *words]

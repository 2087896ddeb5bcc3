"""Refusing a scan that cannot fit in memory, before its voxels are read."""

from collections.abc import Sequence
from contextlib import suppress
from math import prod
from pathlib import Path

from mbfc.errors import require
from mbfc.io.limits import MEBIBYTE

_FLOAT32_BYTES = 4
# Below this nothing is checked, which spares a head the time that asking the system takes.
_ALWAYS_FITS_BYTES = 128 * MEBIBYTE
_CGROUPS = Path("/sys/fs/cgroup")


def check_memory(shape: Sequence[int], itemsize: int = _FLOAT32_BYTES) -> None:
    """Compare the least that correction needs with what this process can still get.

    That least is the scan as it is stored, the result, and two maps on its grid.
    """
    shape = [int(length) for length in shape]
    scan_bytes = max(itemsize, _FLOAT32_BYTES) * prod(shape)
    result_bytes = _FLOAT32_BYTES * prod(shape)
    map_bytes = _FLOAT32_BYTES * prod(shape[:3])
    needed = scan_bytes + result_bytes + 2 * map_bytes
    if needed <= _ALWAYS_FITS_BYTES:
        return
    available = _available_bytes()
    require(
        needed <= available,
        f"its {prod(shape):,} voxels need at least {_amount(needed)} of memory, but "
        f"{_amount(available)} is available. Free memory or raise the limit, or split or "
        "crop the scan.",
    )


def _amount(byte_count: int) -> str:
    if byte_count >= 1e9:
        return f"{byte_count / 1e9:.1f} GB"
    return f"{byte_count / 1e6:.0f} MB"


def _available_bytes() -> int:
    """Return the least of what the machine, the process's limits and its control groups leave."""
    import psutil

    free_swap = psutil.swap_memory().free
    amounts = [psutil.virtual_memory().available + free_swap]
    process = psutil.Process()
    if hasattr(process, "rlimit"):  # Linux and FreeBSD.
        used = process.memory_info()
        for resource, counter in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
            soft_limit, _ = process.rlimit(resource)
            if soft_limit != psutil.RLIM_INFINITY:
                amounts.append(soft_limit - getattr(used, counter, 0))
        # A group's own count of used memory includes the file cache, which would give way.
        amounts += [limit + free_swap - used.rss for limit in _control_group_limits()]
    return max(min(amounts), 0)


def _control_group_limits() -> list[int]:
    """Return the memory limits, as a container or a scheduler sets them, that bind this process."""
    limits = []
    for file in _limit_files():
        with suppress(OSError, ValueError):  # No such level, or the word "max".
            limits.append(int(file.read_bytes()))
    return limits


def _limit_files() -> list[Path]:
    """Return the file for the limit of each of this process's groups, and of those above them."""
    files = []
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text(encoding="utf-8").splitlines():
            _, controller, group_name = line.split(":", 2)
            if controller not in ("", "memory"):
                continue
            # Version 2 of control groups names no controller.
            file_name = "memory.limit_in_bytes" if controller else "memory.max"
            group = Path(group_name.lstrip("/"))
            for level in (group, *group.parents):
                files.append(_CGROUPS / controller / level / file_name)
    return files

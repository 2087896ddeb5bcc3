"""The hidden folders in which outputs are written, and removing those that killed runs left.

A folder's name says which process on which machine made it, so that one run can tell another's
unfinished work from abandoned work. No lock is taken, since a cluster's file system may not honour
one between machines.
"""

import os
import platform
import re
import shutil
import time
import zlib
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path

_STAGING_NAME = re.compile(r"\.(?P<owner>.+)\.partial-[a-z0-9_]{8}", re.DOTALL)
_OWNER = re.compile(r"mbfc-(?P<machine>[0-9a-f]{8})-(?P<process>[0-9]{1,10})")
# A process on another machine cannot be asked whether it lives, but none writes for this long.
_ABANDONED_AFTER_S = 24 * 3600


def make_staging_folder(parent: Path) -> Path:
    """Make and return a new hidden folder in ``parent``.

    Its name is short whatever the output is called. It is an ordinary folder, unlike one from
    ``tempfile``: on Windows, files would keep that one's owner-only access when moved out of it.
    """
    parent.mkdir(parents=True, exist_ok=True)
    _remove_abandoned_once(parent.absolute())
    folder = parent / f".mbfc-{_machine_id()}-{os.getpid()}.partial-{os.urandom(4).hex()}"
    folder.mkdir()
    return folder


def remove_abandoned(parent: Path) -> None:
    """Remove the staging folders in ``parent`` whose runs have ended. Those in use are kept.

    This lists ``parent`` once. It does nothing if that is missing or may not be read.
    """
    try:
        with os.scandir(parent) as entries:
            names = [entry.name for entry in entries if _STAGING_NAME.fullmatch(entry.name)]
    except OSError:
        return
    for name in names:
        with suppress(OSError):  # Its owner, or another run, may have just removed it.
            if _is_abandoned(parent / name):
                shutil.rmtree(parent / name, ignore_errors=True)


@lru_cache(maxsize=1024)
def _remove_abandoned_once(parent: Path) -> None:
    """Listing a folder for each of its outputs would take time that grows with their square."""
    remove_abandoned(parent)


def _is_abandoned(folder: Path) -> bool:
    owner = _OWNER.match(folder.name, pos=1)
    if owner is None:  # Nobody claims it.
        return True
    if time.time() - folder.stat().st_mtime > _ABANDONED_AFTER_S:
        return True
    return owner["machine"] == _machine_id() and not _is_running(int(owner["process"]))


def _is_running(process_id: int) -> bool:
    import psutil

    try:
        return psutil.Process(process_id).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


@cache
def _machine_id() -> str:
    """Return eight hex digits that are shared by the processes that can see each other."""
    identity = platform.node()
    with suppress(OSError):  # Containers may share a host's name, but not its process numbers.
        identity += str(Path("/proc/self/ns/pid").readlink())
    return f"{zlib.crc32(os.fsencode(identity)):08x}"

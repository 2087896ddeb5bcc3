"""Outputs that appear whole and together, or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterable
from glob import escape
from pathlib import Path
from types import TracebackType

from mbfc.errors import MbfcError, naming, require
from mbfc.io.discovery.files_read import files_read
from mbfc.io.formats.names import files_of, spm_matrix_of

_IS_INPUT = "this is an input. Choose another output path."


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path], *, overwrite: bool) -> None:
    """Refuse, before any work, files that cannot be written or that would destroy something."""
    outputs = list(outputs)
    protected = {_identity(file) for path in set(inputs) for file in files_read(path)}
    for file in (file for path in outputs for file in spm_matrix_of(path)):
        require(_identity(file) not in protected, f"{file}: {_IS_INPUT}")
    claimed = set()
    for file in (file for path in outputs for file in files_of(path)):
        with naming(file):
            identity = _identity(file)
            require(identity not in protected, _IS_INPUT)
            require(identity not in claimed, "two outputs share this path. Give each its own.")
            claimed.add(identity)
            require(not file.is_dir(), "this is a folder. Give a file name.")
            parent = next(folder for folder in file.absolute().parents if folder.exists())
            require(parent.is_dir(), f"{parent} is a file, not a folder. Choose another path.")
            require(os.access(parent, os.W_OK), f"{parent} is read-only. Choose another folder.")
    if not overwrite:
        check_absent(outputs)


def check_absent(outputs: Iterable[Path]) -> None:
    """Refuse to replace what exists."""
    for file in (file for path in outputs for file in files_of(path)):
        require(not file.exists(), f"{file}: it exists. Pass --overwrite to replace it.")


def _identity(path: Path) -> object:
    """Two names of one file compare equal, through links and on case-blind file systems."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


class Staging:
    """Write into hidden folders beside the targets, and move everything in on success."""

    def __init__(self) -> None:
        self._folders: list[Path] = []
        self._targets: set[Path] = set()
        self._current: Path | None = None

    def holds(self, target: Path) -> bool:
        """Say whether ``target`` is staged already."""
        return target in self._targets

    def path(self, target: Path) -> Path:
        """Return where to write ``target``. Files written beside it move with it."""
        self._current = target
        self._targets.add(target)
        target.parent.mkdir(parents=True, exist_ok=True)
        prefix = f".{target.name[:200]}.partial-"
        for abandoned in target.parent.glob(escape(prefix) + "*"):  # Left by a killed run.
            shutil.rmtree(abandoned, ignore_errors=True)
        self._folders.append(Path(tempfile.mkdtemp(prefix=prefix, dir=target.parent)))
        return self._folders[-1] / target.name

    def __enter__(self) -> "Staging":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            if error is None:
                self._commit()
        except OSError as failure:
            error = failure
        finally:
            for folder in self._folders:
                shutil.rmtree(folder, ignore_errors=True)
        if self._current and isinstance(
            error, OSError | RuntimeError
        ):  # SimpleITK raises the latter.
            cause = getattr(error, "strerror", None) or str(error).strip().splitlines()[-1]
            raise MbfcError(
                f"{self._current}: writing failed ({cause}). Check the folder and its free space."
            ) from error

    def _commit(self) -> None:
        for folder in self._folders:
            for staged in sorted(folder.iterdir()):
                self._current = folder.parent / staged.name
                if staged.is_dir() and self._current.is_dir():
                    self._current.rename(folder / ".replaced")
                staged.replace(self._current)

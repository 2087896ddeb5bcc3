"""Outputs that destroy no input, and that appear whole and together or not at all."""

import errno
import os
import shutil
import signal
import threading
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import TracebackType

from mbfc.errors import MbfcError, naming, require
from mbfc.io.discovery.files_read import files_read
from mbfc.io.formats.names import DETACHED_HEADERS, files_of, spm_matrix_of, suffix_of
from mbfc.io.staging_folders import make_staging_folder

_IS_INPUT = "this is an input. Choose another output path."
# Ctrl-C, a scheduler's request to stop, and a closed terminal. Windows lacks the last.
_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP")


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path], *, overwrite: bool) -> None:
    """Refuse, before any work, files that cannot be written or that would destroy something.

    Args:
        outputs: What will be written. The data file of a detached header is checked with it.
        inputs: What will be read. Every file that reading them opens is protected.
        overwrite: Outputs that exist may be replaced.
    """
    outputs = list(outputs)
    protected: set[Hashable] = set()
    for path in set(inputs):
        protected.update(file_identity(file) for file in files_read(path))

    claimed = set()
    for output in outputs:
        for matrix_file in spm_matrix_of(output):
            require(file_identity(matrix_file) not in protected, f"{matrix_file}: {_IS_INPUT}")
        for file in files_of(output):
            with naming(file):
                identity = file_identity(file)
                require(identity not in protected, _IS_INPUT)
                require(identity not in claimed, "two outputs share this path. Give each its own.")
                claimed.add(identity)
                _check_writable(file)
    if not overwrite:
        check_absent(outputs)


def check_absent(outputs: Iterable[Path]) -> None:
    """Refuse to replace outputs that exist, or their data files."""
    for output in outputs:
        for file in files_of(output):
            require(not _exists(file), f"{file}: it exists. Pass --overwrite to replace it.")


def file_identity(path: Path) -> Hashable:
    """Return a value that is equal for two names of one file, through links and letter case."""
    try:
        status = path.stat()
    except OSError:
        return os.path.normcase(os.path.realpath(path))
    if status.st_ino == 0:  # Some network drives do not number their files, and most ignore case.
        return os.path.realpath(path).casefold()
    return status.st_dev, status.st_ino


def _exists(path: Path) -> bool:
    """Unlike ``Path.exists``, this does not raise where a folder may not be entered."""
    return os.path.exists(path)  # noqa: PTH110


def _check_writable(file: Path) -> None:
    parent = next((folder for folder in file.absolute().parents if _exists(folder)), None)
    if parent is None:
        raise MbfcError("there is no such drive. Choose another path.")
    require(parent.is_dir(), f"{parent} is a file, not a folder. Choose another path.")
    require(os.access(parent, os.X_OK), f"{parent} may not be entered. Choose another folder.")
    require(os.access(parent, os.W_OK), f"{parent} is read-only. Choose another folder.")
    try:
        require(not file.is_dir(), "this is a folder. Give a file name.")
    except OSError as error:
        if error.errno != errno.ENAMETOOLONG:
            raise
        raise MbfcError("the file system takes no name so long. Choose a shorter one.") from error


class Staging:
    """A block whose outputs are written into hidden folders, and moved in when it succeeds.

    Outputs move in the order in which :meth:`path` was asked for them. If one cannot be moved, the
    earlier ones are taken back. Ctrl-C and SIGTERM wait until all have moved. An error of writing
    becomes an :class:`MbfcError` that names the output.

    Example:
        >>> from pathlib import Path
        >>> from mbfc.io.staging import Staging
        >>> with Staging() as staging:
        ...     _ = staging.path(Path("notes.txt")).write_text("whole")
        ...     Path("notes.txt").exists()
        False
        >>> Path("notes.txt").read_text()
        'whole'
    """

    def __init__(self) -> None:
        self._folders: list[Path] = []
        self._targets: set[Path] = set()
        self._current_target: Path | None = None

    def holds(self, target: Path) -> bool:
        """Say whether ``target`` is staged already."""
        return target in self._targets

    def path(self, target: Path) -> Path:
        """Return where to write ``target``. Files written beside it move with it."""
        self._current_target = target
        self._targets.add(target)
        folder = make_staging_folder(target.parent)
        self._folders.append(folder)
        return folder / target.name

    def __enter__(self) -> "Staging":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        with _stop_signals_deferred():
            try:
                if error is None:
                    self._move_all_in()
            except OSError as failure:
                error = failure
            finally:
                for folder in self._folders:
                    shutil.rmtree(folder, ignore_errors=True)
        # SimpleITK reports a failed write as a RuntimeError.
        if self._current_target and isinstance(error, OSError | RuntimeError):
            raise MbfcError(
                f"{self._current_target}: writing failed ({_cause_of(error)}). "
                "Check the folder and its free space."
            ) from error

    def _move_all_in(self) -> None:
        moves = []
        for folder in self._folders:
            # Even after SIGKILL, which cannot be deferred, no header is there without its data.
            staged_files = sorted(folder.iterdir(), key=_headers_last)
            moves += [_Move(staged, index) for index, staged in enumerate(staged_files)]
        outdated = [file for move in moves for file in _outdated_matrix(move.staged, move.target)]
        try:
            for move in moves:
                self._current_target = move.target
                move.make()
        except BaseException:
            for move in reversed(moves):
                with suppress(OSError):
                    move.undo()
            raise
        for file in outdated:
            file.unlink(missing_ok=True)


def _outdated_matrix(staged: Path, target: Path) -> list[Path]:
    """Return the ``.mat`` file of an image that an Analyze header without one is about to replace.

    Readers would take the old affine from it.
    """
    if suffix_of(staged) not in (".hdr", ".hdr.gz") or not _exists(target):
        return []
    from mbfc.io.formats.nifti import is_analyze

    if any(map(_exists, spm_matrix_of(staged))) or not is_analyze(staged):
        return []
    return spm_matrix_of(target)


def _headers_last(path: Path) -> tuple[bool, str]:
    return suffix_of(path) in DETACHED_HEADERS, path.name


def _cause_of(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    lines = str(error).strip().splitlines()
    return lines[-1] if lines else type(error).__name__


class _Move:
    """Moving one file or folder out of its staging folder, in a way that can be undone."""

    def __init__(self, staged: Path, index: int) -> None:
        self.target = staged.parent.parent / staged.name
        self.staged = staged
        self._backup = staged.with_name(f".replaced-{index}")
        self._is_new = False

    def make(self) -> None:
        target_existed = os.path.lexists(self.target)
        if self.staged.is_dir() and self.target.is_dir():
            self.target.rename(self._backup)
        elif target_existed:
            # A second name keeps the old file, with no moment at which the target is missing.
            # Where the file system has no such links, the new file stays if a later move fails.
            with suppress(OSError):
                os.link(self.target, self._backup)
        self.staged.replace(self.target)
        self._is_new = not target_existed

    def undo(self) -> None:
        if self._is_new or (self._backup.is_dir() and self.target.is_dir()):
            self.target.rename(self.staged)
        if self._backup.exists():
            self._backup.replace(self.target)


@contextmanager
def _stop_signals_deferred() -> Iterator[None]:
    """Hold back requests to stop until the block has ended, and then act on them."""
    if threading.current_thread() is not threading.main_thread():
        yield  # Python handles signals only in the main thread.
        return
    received: list[int] = []
    handlers = {}
    for name in _STOP_SIGNALS:
        number = getattr(signal, name, None)
        # A handler that was not set from Python shows as None, and could not be put back.
        if number is not None and signal.getsignal(number) is not None:
            handlers[number] = signal.signal(number, lambda caught, _: received.append(caught))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in received:
            signal.raise_signal(number)

"""Putting an executable with ANTs' name where the user chooses."""

import os
import shlex
import shutil
import sys
from pathlib import Path

from mbfc.errors import require
from mbfc.io.staging import Staging, check_outputs, file_identity
from mbfc.io.text import write_text

NAME = "N4BiasFieldCorrection"
_MARK = "Written by mbfc ants --install. Delete this file to undo that."
_LONGEST_SCRIPT_BYTES = 10_000


def install(folder: Path) -> str:
    """Write the executable, and return what to tell the user.

    On Windows a batch file goes beside the shell script, which Git Bash and MSYS2 still use.
    """
    on_windows = _is_windows()
    scripts = {folder / NAME: _shell_script()}
    if on_windows:
        scripts[folder / f"{NAME}.cmd"] = _batch_file()
        _check_is_not_ants(folder / f"{NAME}.exe")  # Windows would run it first.
    check_outputs(scripts, [], overwrite=True)
    for path in scripts:
        _check_is_not_ants(path)
    with Staging() as staging:
        for path, text in scripts.items():
            staged = staging.path(path)
            write_text(staged, text)
            staged.chmod(0o755)

    executable = folder / (f"{NAME}.cmd" if on_windows else NAME)
    first_on_path = shutil.which(NAME)
    if first_on_path and file_identity(Path(first_on_path)) == file_identity(executable):
        return f"Wrote {executable}, which is now the {NAME} on your PATH."
    if on_windows:
        return f'Wrote {executable}. To use it: set "PATH={folder.absolute()};%PATH%"'
    quoted_folder = shlex.quote(str(folder.absolute()))
    return f'Wrote {executable}. To use it: export PATH={quoted_folder}:"$PATH"'


def _is_windows() -> bool:
    return os.name == "nt" or sys.platform == "win32"


def _check_is_not_ants(path: Path) -> None:
    if not path.exists():
        return
    is_ours = path.stat().st_size < _LONGEST_SCRIPT_BYTES and _MARK.encode() in path.read_bytes()
    require(is_ours, f"{path}: it exists, and may be the real ANTs. Choose another folder.")


def _shell_script() -> str:
    return f'#!/bin/sh\n# {_MARK}\nexec {shlex.quote(sys.executable)} -m mbfc ants "$@"\n'


def _batch_file() -> str:
    python = sys.executable.replace("%", "%%")
    lines = ["@echo off", f"rem {_MARK}"]
    if not python.isascii():  # cmd reads the file in the console's code page, and 65001 is UTF-8.
        lines.append("chcp 65001 >nul")
    lines += [f'"{python}" -m mbfc ants %*', "exit /b %ERRORLEVEL%"]
    return "".join(line + "\r\n" for line in lines)

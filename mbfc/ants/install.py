"""Putting an executable with ANTs' name where the user chooses."""

import shlex
import shutil
import sys
from pathlib import Path

from mbfc.errors import require
from mbfc.io.staging import Staging, check_outputs

NAME = "N4BiasFieldCorrection"
_MARK = "# Written by mbfc ants --install. Delete this file to undo that."


def install(folder: Path) -> str:
    """Write the executable, and return what to tell the user."""
    path = folder / NAME
    check_outputs([path], [], overwrite=True)
    require(
        not path.exists() or (path.stat().st_size < 10_000 and _MARK.encode() in path.read_bytes()),
        f"{path}: it exists, and may be the real ANTs. Choose another folder.",
    )
    with Staging() as staging:
        staged = staging.path(path)
        staged.write_text(
            f'#!/bin/sh\n{_MARK}\nexec {shlex.quote(sys.executable)} -m mbfc ants "$@"\n'
        )
        staged.chmod(0o755)
    found = shutil.which(NAME)
    if found and Path(found).samefile(path):
        return f"Wrote {path}, which is now the {NAME} on your PATH."
    return f'Wrote {path}. To use it: export PATH={shlex.quote(str(folder.absolute()))}:"$PATH"'

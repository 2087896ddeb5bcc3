"""Start a MONAI Label server with one inference task per method."""

import argparse
import shutil
import signal
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from mbfc.cli.common import say
from mbfc.errors import require


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command line."""
    parser.add_argument(
        "--studies",
        required=True,
        type=Path,
        metavar="DIR",
        help="the images; the server keeps its index there",
    )
    parser.add_argument(
        "--host", default="127.0.0.1", help="default: %(default)s, this machine only"
    )
    parser.add_argument("--port", default=8000, type=int, help="default: %(default)s")


def run(arguments: argparse.Namespace) -> int:
    """Serve until interrupted."""
    a = arguments
    require(a.studies.is_dir(), f"{a.studies}: no such folder. Create it, or check the path.")
    require(0 < a.port < 65536, f"--port must be 1 to 65535, not {a.port}.")
    require(
        find_spec("monailabel"),
        "MONAI Label is not installed. With this environment active, run "
        "scripts/install-label.sh from a clone of mbfc.",
    )
    if a.host not in ("127.0.0.1", "localhost", "::1"):
        say(
            f"mbfc: warning: the server has no login, so all who reach {a.host} can read the "
            "studies."
        )
    # The server writes logs into its app's folder, so it gets a copy.
    with tempfile.TemporaryDirectory(prefix="mbfc-label-") as app:
        shutil.copy(Path(__file__).parents[1] / "label" / "main.py", app)
        command = [sys.executable, "-m", "monailabel.main", "start_server", "--app", app]
        command += ["--studies", str(a.studies.absolute()), "--host", a.host, "--port", str(a.port)]
        with subprocess.Popen(command) as server:
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda *_: server.terminate())
            return max(server.wait(), 0)

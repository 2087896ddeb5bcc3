"""Start a MONAI Label server that corrects, finds tissue classes and fine-tunes."""

import argparse
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from mbfc.cli.common import say
from mbfc.errors import require
from mbfc.label.settings import Settings

_LOOPBACK_HOSTS = ("127.0.0.1", "localhost", "::1")
_ORIGIN = re.compile(r"[a-z][a-z0-9+.-]*://[^/?#@*\s]+")  # A scheme, a host and perhaps a port.
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}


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
        "--bundle",
        action="append",
        default=[],
        type=Path,
        metavar="DIR",
        help="also serve a bundle of your own, under its folder's name; can be repeated",
    )
    parser.add_argument(
        "--host", default="127.0.0.1", help="default: %(default)s, this machine only"
    )
    parser.add_argument("--port", default=8000, type=int, help="default: %(default)s")
    parser.add_argument(
        "--allow-origin",
        action="extend",
        nargs="+",
        default=[],
        metavar="ORIGIN",
        help="let pages of another origin use the server, such as http://localhost:3000",
    )


def run(arguments: argparse.Namespace) -> int:
    """Serve until interrupted."""
    studies, host, port = arguments.studies, arguments.host, arguments.port
    require(studies.is_dir(), f"{studies}: no such folder. Create it, or check the path.")
    require(0 < port < 65536, f"--port must be 1 to 65535, not {port}.")
    origins = [_normalised_origin(text) for text in arguments.allow_origin]
    require(
        find_spec("monailabel"),
        "MONAI Label is not installed. With this environment active, run "
        "scripts/install-label.sh from a clone of mbfc.",
    )
    bundles = _checked_bundles(arguments.bundle)
    loopback = host in _LOOPBACK_HOSTS
    if not loopback:
        say(
            f"mbfc: warning: the server has no login, so all who reach {host} can read the studies."
        )

    # The server writes logs into its app's folder, so it gets a copy.
    with tempfile.TemporaryDirectory(prefix="mbfc-label-") as app_folder:
        shutil.copy(Path(__file__).parents[1] / "label" / "main.py", app_folder)
        uploads = Path(app_folder, "uploads")
        uploads.mkdir()
        command = [sys.executable, "-m", "monailabel.main", "start_server", "--app", app_folder]
        command += ["--studies", str(studies.absolute()), "--host", host, "--port", str(port)]
        command += ["--uvicorn_app", "mbfc.label.server:app"]
        settings = Settings(
            uploads=str(uploads), origins=origins, loopback=loopback, bundles=bundles
        )
        return _serve(command, settings)


def _checked_bundles(folders: list[Path]) -> list[str]:
    """Return the bundles' absolute paths. One that does not work fails now, not at a request."""
    from mbfc.label.models import models_to_serve

    for folder in folders:
        require(folder.is_dir(), f"{folder}: no such folder. Give --bundle a bundle's folder.")
    paths = [str(folder.resolve()) for folder in folders]
    for name, model in models_to_serve(paths).items():
        if model.files:
            model.create({})
            say(f"Serving {model.files['bundle']} as {name}.")
    return paths


def _normalised_origin(text: str) -> str:
    """Return an origin as browsers send it: in lower case, with no slash and no default port."""
    origin = text.lower().removesuffix("/")
    require(
        origin == "*" or _ORIGIN.fullmatch(origin),
        f"--allow-origin needs a scheme and a host, as in http://localhost:3000, not {text!r}.",
    )
    scheme, _, _ = origin.partition(":")
    return origin.removesuffix(_DEFAULT_PORTS.get(scheme, ""))


def _serve(command: list[str], settings: Settings) -> int:
    """Run the server, stop it when this process is told to stop, and return its status."""
    with subprocess.Popen(command, env=settings.environment()) as server:
        for stop_signal in (signal.SIGINT, signal.SIGTERM):
            signal.signal(stop_signal, lambda *_: server.terminate())
        status = server.wait()
    return max(status, 0)  # Below 0 means that a signal ended it, which is the usual way.

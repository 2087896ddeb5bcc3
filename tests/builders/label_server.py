"""A real ``mbfc label`` server on the loopback address, and a client for it."""

import contextlib
import json
import sys
from dataclasses import dataclass
from pathlib import Path

import psutil
from helpers import background, free_port, wait_until

_ATTEMPTS = 3  # Another program may take a free port while the server is starting.


@dataclass(frozen=True)
class LabelServer:
    """A running server. ``addresses`` are those on which it listens."""

    studies: Path
    port: int
    addresses: set[str]

    def request(self, verb, route, query=None, **arguments):
        import requests

        # A new connection each time: the server closes idle ones, perhaps just as one is reused.
        with requests.Session() as session:
            session.trust_env = False
            url = f"http://127.0.0.1:{self.port}{route}"
            return session.request(verb, url, params=query, timeout=600, **arguments)

    def infer(self, upload=None, *, method="n4", params=None, headers=None, **query):
        """Correct an upload, given as ``(name, content)``, or else the ``image`` of the query."""
        return self.request(
            "POST",
            f"/infer/{method}",
            {"output": "image", **query},
            files={"file": upload} if upload else None,
            data={"params": json.dumps(params or {})},
            headers=headers,
        )


@contextlib.contextmanager
def label_server(studies, *flags):
    """Run a server for the length of a block, and check that SIGTERM stops it."""
    log = studies.parent / "server.log"
    for _ in range(_ATTEMPTS):
        port = free_port()
        command = [sys.executable, "-m", "mbfc", "label", "--studies", studies, "--port", port]
        with background(*command, *flags, log=log) as process:
            addresses = _wait_for_listening(process, port)
            if addresses:
                children = psutil.Process(process.pid).children()
                yield LabelServer(studies, port, addresses)
                process.terminate()
                process.wait()
                assert not any(child.is_running() for child in children)
                return
    raise AssertionError(f"The server did not start:\n{log.read_text()}")


def _wait_for_listening(process, port):
    """Return the addresses on which the process's own children listen, or none if it has ended."""
    addresses = set()

    def has_started_or_ended():
        with contextlib.suppress(psutil.NoSuchProcess):
            for child in psutil.Process(process.pid).children():
                for connection in child.net_connections():
                    if connection.status == "LISTEN" and connection.laddr.port == port:
                        addresses.add(connection.laddr.ip)
        return addresses or process.poll() is not None

    wait_until(has_started_or_ended)
    return addresses

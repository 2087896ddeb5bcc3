"""Headless Chromium, driven through its DevTools protocol over a pipe."""

import base64
import contextlib
import io
import json
import os
import select
import signal
import subprocess
from pathlib import Path

from helpers import program, wait_until

FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--remote-debugging-pipe",
    "--window-size=1400,1000",
)
DEADLINE_SECONDS = 120  # It only ends a test that would otherwise hang.
# Chromium reads commands from descriptor 3, and answers on descriptor 4.
WITH_PIPES = ("sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null', "sh")
# Parts of a page with `content-visibility: auto` have a guessed size until they are first drawn,
# so an element may move just after the page has loaded or scrolled.
RESTING_MIDDLE = """async selector => {
    const element = document.querySelector(selector);
    const middle = () => {
        const box = element.getBoundingClientRect();
        return [box.x + box.width / 2, box.y + box.height / 2];
    };
    const maxAttempts = 50; // Only an element that never rests needs more than a few.
    for (let attempt = 0; attempt < maxAttempts; attempt++) {
        element.scrollIntoView({block: "center"});
        const [x, y] = middle();
        // A frame's callbacks run before its layout, so only the second sees a finished frame.
        await new Promise(requestAnimationFrame);
        await new Promise(requestAnimationFrame);
        const [laterX, laterY] = middle();
        if (laterX === x && laterY === y) return [x, y];
    }
    throw new Error(`${selector} keeps moving.`);
}"""


@contextlib.contextmanager
def chromium(profile):
    """Yield a tab of a browser that ends with the block."""
    flags = [*FLAGS, f"--user-data-dir={profile}"]
    if os.geteuid() == 0:
        flags.append("--no-sandbox")
    with subprocess.Popen(
        [*WITH_PIPES, program("chromium"), *flags],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as process:
        try:
            yield Tab(process)
        finally:
            os.killpg(process.pid, signal.SIGKILL)


class Tab:
    """One page. ``events`` holds what the browser has reported since it was last opened."""

    def __init__(self, process):
        self.process = process
        self.unread = b""
        self.commands_sent = 0
        self.events = []
        self.session = None
        target = self.send("Target.createTarget", url="about:blank")["targetId"]
        self.session = self.send("Target.attachToTarget", targetId=target, flatten=True)[
            "sessionId"
        ]
        for domain in ("Page", "Runtime", "Network"):
            self.send(f"{domain}.enable")

    def send(self, method, **parameters):
        self.commands_sent += 1
        command = {"id": self.commands_sent, "method": method, "params": parameters}
        if self.session:
            command["sessionId"] = self.session
        self.process.stdin.write(json.dumps(command).encode() + b"\0")
        self.process.stdin.flush()
        while True:
            message = self._receive()
            if message.get("id") == self.commands_sent:
                assert "error" not in message, message
                return message["result"]

    def _receive(self):
        while b"\0" not in self.unread:
            has_spoken, _, _ = select.select([self.process.stdout], [], [], DEADLINE_SECONDS)
            assert has_spoken, "Chromium does not answer"
            received = os.read(self.process.stdout.fileno(), io.DEFAULT_BUFFER_SIZE)
            assert received, "Chromium has ended"
            self.unread += received
        text, _, self.unread = self.unread.partition(b"\0")
        message = json.loads(text)
        if "method" in message:
            self.events.append(message)
        return message

    def reported(self, method):
        return [event["params"] for event in self.events if event["method"] == method]

    def wait_for(self, method, **expected):
        while not any(expected.items() <= event.items() for event in self.reported(method)):
            self._receive()

    @contextlib.contextmanager
    def running_first(self, code):
        """Run code in each page that opens within the block, before the page's own scripts."""
        script = self.send("Page.addScriptToEvaluateOnNewDocument", source=code)
        try:
            yield
        finally:
            self.send("Page.removeScriptToEvaluateOnNewDocument", **script)

    def open(self, path):
        self._load("Page.navigate", url=Path(path).absolute().as_uri())

    def reload(self):
        # The browser reloads the address that it knows, which lags behind `history.replaceState`.
        wait_until(self._knows_the_address, DEADLINE_SECONDS)
        self._load("Page.reload")

    def _knows_the_address(self):
        history = self.send("Page.getNavigationHistory")
        current = history["entries"][history["currentIndex"]]
        return current["url"] == self.evaluate("location.href")

    def _load(self, method, **parameters):
        self.events.clear()
        self.send(method, **parameters)
        # The blank page of a new tab may report its own load as late as this.
        while not self._has_loaded_a_file():
            self._receive()
        # A page may put off work until its next frame, as the report does with its ratings.
        self.evaluate("new Promise(requestAnimationFrame)")

    def _has_loaded_a_file(self):
        address = ""
        for event in self.events:
            if event["method"] == "Page.frameNavigated":
                address = event["params"]["frame"]["url"]
            if event["method"] == "Page.loadEventFired" and address.startswith("file:"):
                return True
        return False

    def evaluate(self, code):
        answer = self.send(
            "Runtime.evaluate", expression=code, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def texts(self, selector):
        found = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.evaluate(f"{found}.map(element => element.textContent)")

    def click(self, selector):
        """Click with the mouse on the middle of an element, once it has stopped moving."""
        x, y = self.evaluate(f"({RESTING_MIDDLE})({json.dumps(selector)})")
        for kind in ("mousePressed", "mouseReleased"):
            self.send("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=1)

    def press(self, keys):
        """Type each character."""
        for key in keys:
            self.send("Input.dispatchKeyEvent", type="keyDown", key=key, text=key)
            self.send("Input.dispatchKeyEvent", type="keyUp", key=key)

    def choose(self, selector, value):
        self.evaluate(f"""{{
            const menu = document.querySelector({json.dumps(selector)});
            menu.value = {json.dumps(value)};
            menu.dispatchEvent(new Event("input", {{bubbles: true}}));
        }}""")

    def download(self, selector):
        """Click an element, and wait until what it offers is in the working directory."""
        settings = {"behavior": "allow", "downloadPath": str(Path.cwd()), "eventsEnabled": True}
        self.send("Browser.setDownloadBehavior", **settings)
        self.click(selector)
        self.wait_for("Browser.downloadProgress", state="completed")

    def screenshot(self):
        """Return what the window shows, as the content of a PNG file."""
        return base64.b64decode(self.send("Page.captureScreenshot")["data"])

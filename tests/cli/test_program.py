"""The program as a process: its exit status, signals, and streams that fail."""

import io
import os
import platform
import subprocess
import sys
from contextlib import redirect_stderr
from pathlib import Path

import pytest
from builders.studies import CORRECT, write_folder, write_scan
from helpers import QUICK, names_in, run

from mbfc.cli import main

# Runs the program, and sends it a signal just before the first audit event about a certain name.
SIGNAL_AT_EVENT = """
import os, runpy, signal, sys

pending = [getattr(signal, sys.argv.pop(1))]
wanted_event, ending = sys.argv.pop(1), sys.argv.pop(1)

def hook(event, arguments):
    if pending and event == wanted_event and any(str(a).endswith(ending) for a in arguments[:2]):
        os.kill(os.getpid(), pending.pop())

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(hook)
runpy.run_module("mbfc", run_name="__main__")
"""


def signalled(signal_name, event, ending, *words):
    return run(
        sys.executable, "-c", SIGNAL_AT_EVENT, signal_name, event, ending, *words, check=False
    )


# Runs the program with a command that allocates on a second thread, and then has the C library
# describe its heaps on standard error.
COUNT_HEAPS = """
import ctypes, threading
import mbfc.cli

def command():
    worker = threading.Thread(target=bytearray, args=[10_000])
    worker.start()
    worker.join()
    ctypes.CDLL(None).malloc_stats()
    return 0

mbfc.cli.main = command
mbfc.cli.run()
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only the GNU allocator is tuned")
@pytest.mark.parametrize(("settings", "heaps"), [({}, 1), ({"MALLOC_ARENA_MAX": "4"}, 2)])
def test_threads_share_one_heap_unless_the_user_chose_otherwise(settings, heaps):
    untuned = {name: value for name, value in os.environ.items() if "MALLOC_" not in name}
    command = [sys.executable, "-c", COUNT_HEAPS]
    done = subprocess.run(command, env=untuned | settings, capture_output=True, text=True)
    assert done.stderr.count("Arena ") == heaps


def test_an_error_is_one_line_and_status_1():
    done = run(sys.executable, "-m", "mbfc", "correct", "no.nii", "-o", "o.nii", check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)


@pytest.mark.parametrize("module", ["nibabel", "mbfc.cli.common"])
def test_ctrl_c_while_libraries_load_brings_no_traceback(module):
    done = signalled("SIGINT", "import", module, *CORRECT)
    assert (done.returncode, done.stderr) == (
        130,
        "mbfc: interrupted. Finished outputs are whole.\n",
    )


def test_sigterm_leaves_no_header_without_its_data_and_no_hidden_folder():
    words = ("correct", write_scan("a.nii"), "-o", "out/b.mhd", *QUICK)
    assert signalled("SIGTERM", "os.rename", "b.raw", *words).returncode == 143
    assert sorted(path.name for path in Path("out").iterdir()) == ["b.mhd", "b.mhd.json", "b.raw"]


def test_a_stopped_study_finishes_the_scans_under_way_and_lists_its_failures():
    write_folder(8)
    Path("in/0.nii").write_text("damaged")
    # Two scans are under way at a time, so the first has been dealt with when the last starts.
    done = signalled("SIGTERM", "os.rename", "out/7.nii.json", *CORRECT)
    assert done.returncode == 143
    assert "error: in/0.nii" in done.stderr
    assert Path("out/7.nii").exists()
    assert not list(Path("out").glob(".*"))


@pytest.mark.parametrize("error", [BrokenPipeError(32, "Broken pipe"), OSError(28, "No space")])
def test_a_study_goes_on_when_its_messages_cannot_be_written(error):
    class Failing(io.StringIO):
        def write(self, text):
            raise error

    write_folder(3)
    with redirect_stderr(Failing()):
        assert main(CORRECT) == 0
    assert len(names_in("out")) == 3


def test_the_program_runs_without_a_standard_error_and_keeps_its_output_clean():
    write_folder(2)
    words = ["sh", "-c", 'exec "$@" 2>&-', "sh", sys.executable, "-m", "mbfc", *CORRECT]
    done = subprocess.run(words, stdout=subprocess.PIPE)
    assert (done.returncode, done.stdout, len(names_in("out"))) == (0, b"", 2)

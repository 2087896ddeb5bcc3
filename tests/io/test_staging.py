"""Outputs appear whole and together, beside other runs and on unusual file systems."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from mbfc import MbfcError
from mbfc.io.staging import Staging, check_outputs
from mbfc.io.staging_folders import make_staging_folder, remove_abandoned


def listing(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())


def write_pair(text):
    with Staging() as staging:
        header = staging.path(Path("a.mhd"))
        header.write_text(text)
        header.with_suffix(".raw").write_text(text)


def before_each_move(monkeypatch, action):
    """Call ``action`` with the name of each staged file, just before it is moved in."""
    replace = Path.replace

    def replace_after_action(source, target):
        action(source.name)
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", replace_after_action)


def test_data_moves_in_before_its_header(monkeypatch):
    moved = []
    before_each_move(monkeypatch, moved.append)
    write_pair("new")
    assert moved == ["a.raw", "a.mhd"]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_request_to_stop_waits_until_both_files_are_in(monkeypatch, stop):
    before_each_move(monkeypatch, lambda _: signal.raise_signal(stop))
    handler = signal.signal(stop, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write_pair("new")
    finally:
        signal.signal(stop, handler)
    assert listing() == ["a.mhd", "a.raw"]


@pytest.mark.parametrize("earlier", [{}, {"a.mhd": "old", "a.raw": "old"}])
def test_a_move_that_fails_takes_back_those_before_it(monkeypatch, earlier):
    def fail_on_header(name):
        if name == "a.mhd":
            raise OSError(28, "No space left on device")

    for name, text in earlier.items():
        Path(name).write_text(text)
    before_each_move(monkeypatch, fail_on_header)
    with pytest.raises(MbfcError, match=r"a\.mhd: writing failed \(No space"):
        write_pair("new")
    assert {name: Path(name).read_text() for name in listing()} == earlier


def test_a_staged_folder_replaces_the_earlier_one():
    Path("series/old").mkdir(parents=True)
    with Staging() as staging:
        (staging.path(Path("series")) / "new").mkdir(parents=True)
    assert (listing(), listing("series")) == (["series"], ["new"])


def test_two_runs_may_stage_the_same_output():
    with Staging() as first:
        first.path(Path("a.mhd")).write_text("first")
        remove_abandoned(Path())
        write_pair("second")
    assert Path("a.mhd").read_text() == "first"


def test_the_folder_of_a_process_that_has_ended_is_removed():
    ended = subprocess.Popen([sys.executable, "-S", "-c", ""])
    ended.wait()
    folder = make_staging_folder(Path())
    folder.rename(folder.name.replace(f"-{os.getpid()}.", f"-{ended.pid}."))
    remove_abandoned(Path())
    assert listing() == []


def test_another_machines_folder_is_removed_only_when_it_is_old():
    folder = Path(".mbfc-00000000-999999999.partial-0123abcd")
    folder.mkdir()
    remove_abandoned(Path())
    assert folder.exists()
    os.utime(folder, (0, 0))
    remove_abandoned(Path())
    assert not folder.exists()


def test_writing_removes_unclaimed_staging_folders_and_nothing_else():
    Path(".a.nii.partial-k3_x9qzm").mkdir()
    Path(".git").mkdir()
    write_pair("new")
    assert listing() == [".git", "a.mhd", "a.raw"]


def test_a_staging_folder_has_the_permissions_of_any_other():
    Path("plain").mkdir()
    assert make_staging_folder(Path()).stat().st_mode == Path("plain").stat().st_mode


@pytest.mark.parametrize("name", ["x" * 255, "頭" * 85])
def test_the_longest_name_is_written(name):
    with Staging() as staging:
        staging.path(Path(name)).write_text("whole")
    assert listing() == [name]


def test_a_name_that_is_too_long_is_refused_before_any_work():
    with pytest.raises(MbfcError, match="shorter"):
        check_outputs([Path("x" * 300 + ".nii")], [], overwrite=False)


def test_without_file_numbers_paths_tell_inputs_from_outputs(monkeypatch):
    real_stat = os.stat

    def stat_without_number(path, **options):
        mode, _, *rest = real_stat(path, **options)
        return os.stat_result((mode, 0, *rest))

    Path("a.nii").write_text("input")
    Path("b.nii").write_text("earlier output")
    Path("link.nii").symlink_to("a.nii")
    monkeypatch.setattr(os, "stat", stat_without_number)
    check_outputs([Path("b.nii")], [Path("a.nii")], overwrite=True)
    with pytest.raises(MbfcError, match="is an input"):
        check_outputs([Path("link.nii")], [Path("a.nii")], overwrite=True)

"""The BIDS App, its Boutiques descriptor and its Dockerfile."""

import argparse
import json
import multiprocessing
import os
import shlex
import shutil
import site
import sys
import sysconfig
import venv
from pathlib import Path

import nibabel as nib
import pytest
from helpers import (
    AFFINE,
    QUICK,
    ROOT,
    SMALL,
    assert_same,
    cli,
    contents,
    load,
    names_in,
    program,
    quick_field,
    refuses,
    run,
    succeeds,
)
from test_bids import errors_in
from test_table import rows_of

import mbfc
from mbfc.cli import bids
from mbfc.cohort.common_files import add_lines, put_text
from mbfc.methods import METHODS

PARTICIPANT = ("bids", "raw", "out", "participant", *QUICK)
GROUP = ("bids", "raw", "out", "group")
DESCRIPTOR = ROOT / "boutiques.json"


def add(subject, session, ending="anat/T1w"):
    folder, suffix = ending.split("/")
    path = Path(f"raw/sub-{subject}/ses-{session}/{folder}")
    path.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(SMALL.image, AFFINE)
    image.header.set_xyzt_units("mm", "sec")
    nib.save(image, path := path / f"sub-{subject}_ses-{session}_{suffix}.nii.gz")
    return path


@pytest.fixture(autouse=True)
def _raw(_in_own_folder):
    for subject, session in (("01", "a"), ("01", "b"), ("02", "a")):
        add(subject, session)
    Path("raw/dataset_description.json").write_text('{"Name": "A study", "BIDSVersion": "1.9.0"}')


def states():
    return [row["status"] for row in rows_of("out/qc.tsv")]


def test_labels_choose_participants_and_sessions():
    succeeds(*PARTICIPANT, "--participant-label", "sub-01", "--session-label", "b", "--save-field")
    names = [f"sub-01_ses-b_desc-{kind}_T1w.nii.gz" for kind in ("biascorr", "biasfield")]
    assert names_in("out") == names
    assert_same(load(f"out/sub-01/ses-b/anat/{names[1]}"), quick_field(SMALL.image))
    labels = ("--participant_label", "01", "--participant_label", "02", "--session_label", "ses-b")
    assert "0 corrected, 1 already" in succeeds(*PARTICIPANT, *labels)
    assert "2 corrected, 1 already" in succeeds("correct", "raw", "-o", "out", *QUICK)


@pytest.mark.parametrize("level", [PARTICIPANT, GROUP], ids=["participant", "group"])
def test_an_unknown_label_is_refused_with_the_known_ones(level):
    refuses(*level, "--participant-label", "01", "2", saying=["no sub-2.", "are: 01, 02."])
    refuses(*level, "--session-label", "c", saying=["no ses-c", "are: a, b."])
    refuses(*level, "--participant-label", "02", "--session-label", "b", saying="are: a.")


def test_mistakes_are_refused_before_any_work():
    refuses("bids", "raw/sub-01", "out", "participant", saying="dataset_description.json")
    refuses("bids", "absent", "out", "participant", saying="absent: no such folder")
    refuses("bids", "raw", "raw", "participant", saying="raw data set")
    refuses(*PARTICIPANT, "--table", "qc.tsv", saying="group level")
    refuses(*GROUP, saying="participant level first")
    succeeds(*PARTICIPANT)
    scan = "raw/sub-01/ses-a/anat/sub-01_ses-a_T1w.nii.gz"
    refuses(*GROUP, "--report", scan, "--overwrite", saying="this is an input")


def test_the_group_level_tells_what_each_run_left():
    add("02", "a", "anat/T2w")  # No run takes this suffix, so it is not missed.
    damaged, changed = add("03", "a"), add("04", "a")
    for subject in ("05", "06"):
        add(subject, "a")
    damaged.write_text("damaged")
    only = ("--suffix", "T1w", "--participant-label")
    assert cli(*PARTICIPANT, *only, "01", "03", "04", "05")[0] == 1
    succeeds(*PARTICIPANT[:4], *only, "02", "--save-field")
    nib.save(nib.Nifti1Image(2 * SMALL.image, AFFINE), changed)
    next(Path("out/sub-05").rglob("*.gz")).write_text("cut short")
    before = contents("out")
    status, printed = cli(*GROUP)
    rows = rows_of("out/qc.tsv")
    assert (status, states()) == (1, [*["ok"] * 3, *["failed"] * 3, "missing"])
    assert "3 corrected, 3 failed, 1 missing" in printed
    assert [row["method"] for row in rows[:3]] == ["n4", "n4", "pairfit"]
    causes = (f"{damaged}: ", "has changed since", "not as it was written", "level for sub-06")
    assert all(cause in row["notes"] for cause, row in zip(causes, rows[3:], strict=True))
    page = Path("out/qc.html").read_text()
    assert page.count("data:image/jpeg") == 3
    assert "method n4, pairfit: 3 failed, 1 missing" in page
    touched = {path.name for path, data in contents("out").items() if before.get(path) != data}
    assert touched == {"qc.html", "qc.tsv", ".bidsignore"}

    add("03", "a")
    succeeds(*PARTICIPANT, *only, "03", "04", "05")
    assert not contents("out/logs")
    assert "warning: sub-06" in succeeds(*GROUP, "--jobs", "2")
    assert [row["output"] != "n/a" for row in rows_of("out/qc.tsv")] == [*[True] * 6, False]
    assert "no effect" in succeeds(*GROUP, "--participant-label", "01", *QUICK)
    assert states() == ["ok", "ok"]


def test_a_note_of_a_later_release_is_not_misread():
    add("02", "a").write_text("damaged")
    cli(*PARTICIPANT)
    (note,) = contents("out/logs")
    note.write_text(json.dumps(json.loads(note.read_text()) | {"format_version": 2}))
    assert "Upgrade mbfc" in cli(*GROUP)[1]


def at_once(work, arguments):
    """Call ``work`` on each argument in a process of its own, all from the same instant."""
    context = multiprocessing.get_context("fork")
    barrier = context.Barrier(len(arguments))
    processes = [
        context.Process(target=lambda a=argument: (barrier.wait(60), work(a)))
        for argument in arguments
    ]
    for process in processes:
        process.start()
    for process in processes:
        process.join(120)
    assert [process.exitcode for process in processes] == [0] * len(arguments)


def test_runs_that_share_a_file_lose_nothing():
    def work(number):
        for turn in range(60):
            put_text(Path(f"shared/{turn}.json"), "whole" * 1000)
            assert Path(f"shared/{turn}.json").read_text() == "whole" * 1000
            add_lines(Path("shared/list"), ["all", f"{number}-{turn}"])

    at_once(work, range(6))
    assert len(set(Path("shared/list").read_text().splitlines())) == 6 * 60 + 1
    assert len(contents("shared")) == 61


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_persons_ignore_file_keeps_its_lines(encoding):
    Path("out").mkdir()
    Path("out/.bidsignore").write_text("*.html\r\nnotes/", encoding)
    succeeds(*PARTICIPANT, "--participant-label", "02")
    assert Path("out/.bidsignore").read_text().split() == ["*.html", "notes/", "*_biasfield.*"]


def test_nothing_is_written_through_a_link():
    Path("out").mkdir()
    Path("out/.bidsignore").symlink_to("../stored")
    assert "link to nothing" in cli(*PARTICIPANT)[1]
    Path("stored").write_text("notes/\n")
    succeeds(*PARTICIPANT, "--participant-label", "02")
    assert Path("stored").read_text() == "notes/\n"
    assert Path("out/.bidsignore").read_text().split() == ["notes/", "*.html", "*_biasfield.*"]


@pytest.mark.slow
def test_a_job_array_leaves_a_valid_data_set():
    labels = ["01", "02", "03", "04", "05", "06"]
    scans = [add(label, "a") for label in labels]
    scans[-1].write_text("damaged")

    def work(label):
        status, printed = cli(*PARTICIPANT, "--save-mask", "--participant-label", label)
        assert status == (label == "06"), printed

    at_once(work, labels)
    cli(*GROUP)
    assert states() == [*["ok"] * 6, "failed"]
    assert errors_in("out") == []
    assert [path.name for path in Path("out").rglob(".*")] == [".bidsignore"]


def test_the_descriptor_offers_what_the_command_does():
    descriptor, parser = json.loads(DESCRIPTOR.read_text()), argparse.ArgumentParser(add_help=False)
    bids.add_arguments(parser)
    assert descriptor["tool-version"] == mbfc.__version__
    actions = [a for a in parser._actions if a.dest not in ("report", "table")]  # Outputs there.
    flags = [next((f for f in a.option_strings if f.startswith("--")), "") for a in actions]
    choices = [list(METHODS if a.dest == "method" else a.choices or []) for a in actions]
    assert sorted(zip(flags, choices, strict=True)) == sorted(
        (i.get("command-line-flag", ""), i.get("value-choices", [])) for i in descriptor["inputs"]
    )


@pytest.mark.slow
def test_boutiques_validates_and_runs_it(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    assert "OK" in run(program("bosh"), "validate", DESCRIPTOR).stdout
    Path("raw").rename("my study")
    common = {"bids_dir": "my study", "output_dir": "out", "participant_label": ["01"]}
    settings = {"method": "n4", "option": ["iterations=5", "bins=99"], "save_field": True}
    for level, more in (("participant", settings), ("group", {})):
        Path("job.json").write_text(json.dumps({**common, "analysis_level": level, **more}))
        run(program("bosh"), "exec", "launch", "--skip-data-collection", DESCRIPTOR, "job.json")
    assert states() == ["ok", "ok"]
    assert len(names_in("out")) == 4
    used = json.loads(next(Path("out").rglob("*biascorr*.json")).read_text())["settings"]
    assert (used["iterations"], used["bins"]) == ([5], 99)


@pytest.mark.slow
def test_the_steps_of_the_dockerfile_give_a_working_app():
    """They run without Docker, in an environment that borrows the libraries of this one."""
    venv.create(home := Path("environment").absolute())
    packages = Path(sysconfig.get_path("purelib", vars={"base": home}))
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment |= {"PATH": f"{home}/bin:{os.environ['PATH']}", "PIP_NO_INDEX": "1"}
    environment["PIP_NO_BUILD_ISOLATION"] = "0"  # pip reads this as "isolation: no".
    Path("image").mkdir()
    sent = (ROOT / ".dockerignore").read_text().split()
    for line in (ROOT / "Dockerfile").read_text().splitlines():
        step, _, rest = line.partition(" ")
        if step == "COPY":
            *sources, target = rest.split()
            for source in sources:
                assert f"!{source}" in sent
                copy = shutil.copytree if (ROOT / source).is_dir() else shutil.copy
                copy(ROOT / source, Path("image", target))
        elif step == "RUN":
            run(*shlex.split(rest), cwd="image", env=environment)
        elif step == "ENTRYPOINT":
            command, *words = json.loads(rest)
    shutil.rmtree("image")
    run(home / "bin" / command, *words, "raw", "out", "participant", env=environment)
    run(home / "bin" / command, *words, "raw", "out", "group", env=environment)
    assert [row["method"] for row in rows_of("out/qc.tsv")] == ["pairfit"] * 3

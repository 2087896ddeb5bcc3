"""The BIDS App's command line, its Boutiques descriptor and its Dockerfile."""

import argparse
import json
import os
import shlex
import shutil
import site
import sys
import sysconfig
import venv
from pathlib import Path

import pytest
from builders.studies import PARTICIPANT, add_participants, strict_json, table_rows, table_states
from helpers import ROOT, names_in, program, refuses, run, succeeds

import mbfc
from mbfc.cli import bids
from mbfc.methods import METHODS

DESCRIPTOR = ROOT / "boutiques.json"
# The descriptor lists the first two as outputs, and a launcher has no use for the others.
NOT_INPUTS = ("report", "table", "version", "skip_bids_validator")


@pytest.fixture(autouse=True)
def _raw(_in_own_folder):
    add_participants("01", "02")


@pytest.mark.parametrize("flag", ["--version", "-v"])
def test_it_tells_its_version(flag):
    assert succeeds("bids", flag) == f"mbfc {mbfc.__version__}\n"


@pytest.mark.parametrize("flag", ["--skip_bids_validator", "--skip-bids-validator"])
def test_it_takes_the_flag_that_launchers_send_to_every_app(flag):
    assert "2 corrected" in succeeds(*PARTICIPANT, flag)


@pytest.mark.parametrize(
    ("words", "saying"),
    [
        ("raw/sub-01 out participant", "dataset_description.json"),
        ("absent out participant", "absent: no such folder"),
        ("raw raw participant --overwrite", "raw data set"),
        ("raw out participant --table qc.tsv", "group level"),
        ("raw out participant --mask absent", "absent: no such file"),
        ("raw out participant --mask-labels 1", "needs --mask"),
        ("raw out participant --jobs 0", "1 or more"),
    ],
)
def test_mistakes_are_refused_before_any_work(words, saying):
    refuses("bids", *words.split(), saying=saying)


def test_the_descriptor_offers_what_the_command_does():
    parser = argparse.ArgumentParser(add_help=False)
    bids.add_arguments(parser)
    offered = []
    for action in parser._actions:
        if action.dest not in NOT_INPUTS:
            flag = next((flag for flag in action.option_strings if flag.startswith("--")), "")
            choices = METHODS if action.dest == "method" else action.choices or []
            offered.append((flag, list(choices)))
    descriptor = strict_json(DESCRIPTOR)
    described = [
        (item.get("command-line-flag", ""), item.get("value-choices", []))
        for item in descriptor["inputs"]
    ]
    assert sorted(described) == sorted(offered)
    assert all(item["value-key"] in descriptor["command-line"] for item in descriptor["inputs"])


def test_the_descriptor_has_the_version_of_the_package():
    assert strict_json(DESCRIPTOR)["tool-version"] == mbfc.__version__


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
    assert table_states() == ["corrected"]
    assert len(names_in("out")) == 2
    used = strict_json(next(Path("out").rglob("sub*biascorr*.json")))["settings"]
    assert (used["iterations"], used["bins"]) == ([5], 99)


@pytest.mark.slow
def test_the_steps_of_the_dockerfile_give_a_working_app():
    """They run without Docker, in an environment that borrows the libraries of this one."""
    home = Path("environment").absolute()
    venv.create(home)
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
    assert [row["method"] for row in table_rows()] == ["pairfit"] * 2

"""The quality report, in a real browser."""

import html
import json
import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, phantom, program, run, save, succeeds
from PIL import Image

from mbfc.cohort.jobs import Outcome
from mbfc.cohort.qc.pictures import Preview
from mbfc.cohort.qc.report import render
from mbfc.io.read_write import read_scan

P = phantom()
MARKUP = '<img src=x onerror="document.title=1">&amp;$rows.nii'
PROBE = """<script>addEventListener("load", () => {
  const column = n => [...document.querySelector("tbody").rows].map(r => r.cells[n].textContent);
  const seen = {names: column(0), states: column(1), title: document.title};
  document.querySelectorAll("th")[2].click();
  seen.sorted = column(2);
  seen.images = [...document.images].map(image => image.src.slice(0, 15));
  document.body.textContent = JSON.stringify(seen);
})</script>"""


def chromium(*words):
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking "
        "disable-component-update disable-sync"
    )
    flags += " no-sandbox" * (os.geteuid() == 0)
    return run(
        program("chromium"),
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={Path.cwd() / 'profile'}",
        *words,
    ).stdout


def as_seen(page):
    Path("probe.html").write_text(page + PROBE, "utf-8")
    return json.loads(
        html.unescape(re.search("<body>(.*)</body>", chromium("--dump-dom", "probe.html"), re.S)[1])
    )


@pytest.mark.slow
def test_failures_and_outliers_come_first_and_names_stay_text():
    for index, name in enumerate([MARKUP, "b.nii", "c.nii", "d.nii", "e.nii", "strong.nii"]):
        save(f"in/{name}", P.clean * P.field ** (4 if index == 5 else 1 + index / 20))
    Path("in/z<b>.nii").write_text("damaged")
    assert cli("correct", "in", "-o", "out", "--method", "n4", "--report", "qc.html")[0] == 1
    page = Path("qc.html").read_text("utf-8")
    seen = as_seen(page)
    assert seen["names"][:3] == ["z<b>.nii", "strong.nii", MARKUP]
    assert seen["states"][:3] == ["failed", "outlier", "ok"]
    assert seen["title"] == "Bias-field correction report"
    assert seen["images"] == ["data:image/jpeg"] * 6
    strengths = [float(text[:-1]) for text in seen["sorted"][1:]]
    assert strengths == sorted(strengths)
    assert not re.search(r"https?:|<link", page)
    chromium("--screenshot=page.png", "--window-size=1100,1200", "qc.html")
    assert (np.asarray(Image.open("page.png").convert("L")) < 10).mean() > 0.03


def test_a_rerun_reports_the_scans_that_it_kept(scan):
    succeeds("correct", scan, "-o", "out.nii", "--method", "n4")
    for _ in range(2):
        assert "up to date" in succeeds(
            "correct", scan, "-o", "out.nii", "--method", "n4", "--report", "qc.html"
        )
    assert Path("qc.html").read_text().count("data:image/jpeg") == 1


@pytest.mark.slow
def test_five_hundred_scans_make_a_small_page_that_sorts(scan):
    one = Outcome("", "done", preview=Preview.of(P.image, P.field, read_scan(scan)))
    page = render(
        [replace(one, name=f"{i}.nii", strength=0.1 + i % 7 / 100) for i in range(500)], "n4"
    )
    assert len(page) < 20_000_000
    assert len(as_seen(page)["sorted"]) == 500

"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import sys
from pathlib import Path

import pytest
from builders.dicom import classic
from helpers import ROOT, run, save, small_head, succeeds

PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    ROOT / "transforms/README.md",
    *sorted(ROOT.glob("bundles/*/docs/README.md")),
]


def examples(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name_of)
def test_the_examples_run(page, monkeypatch):
    monkeypatch.setenv("NIPYPE_NO_ET", "1")  # nipype would otherwise ask a server for updates.
    image, affine = small_head()
    for name in ("t1", "t2", "scans/a", "scans/b", "bids/sub-01/anat/sub-01_T1w"):
        save(f"{name}.nii.gz", image, affine)
    save("mask.nii.gz", image > 100, affine)
    Path("bids/dataset_description.json").write_text('{"Name": "A study"}')
    classic("dicom")
    for folder in ("bundles", "transforms"):
        Path(folder).symlink_to(ROOT / folder)
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
            continue
        for first, *words in (shlex.split(line, comments=True) for line in code.splitlines()):
            assert first in ("mbfc", "python")
            succeeds(*words) if first == "mbfc" else run(sys.executable, *words)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_resolve(page):
    for target, anchor in re.findall(r"\]\(([^)#:]+)(?:#([^)]+))?\)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]

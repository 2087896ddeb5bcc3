"""When a scan is measured and drawn, and that a resumed run gives what a whole one does."""

import json
from pathlib import Path

import numpy as np
import pytest
from builders.studies import CORRECT, GROUP, PARTICIPANT, add_participants, table_rows, write_folder
from helpers import AFFINE, QUICK, SMALL, phantom, refuses, save, succeeds

from mbfc.cohort.qc import cache, inspection
from mbfc.io.scan import Scan

SUMMARIES = ("--table", "qc.tsv", "--report", "qc.html")
CACHE = cache.path_of(Path("out/0.nii.json"))


@pytest.fixture
def inspected(monkeypatch):
    """The names of the scans that have been inspected."""
    names = []
    inspect_scan = inspection.inspect_scan

    def recording(scan, *arguments, **options):
        names.append(Path(scan.name).name)
        return inspect_scan(scan, *arguments, **options)

    monkeypatch.setattr(inspection, "inspect_scan", recording)
    return names


def summaries():
    return Path("qc.tsv").read_text(), Path("qc.html").read_text("utf-8")


def test_nothing_is_inspected_without_a_table_or_a_report(inspected):
    write_folder(1)
    succeeds(*CORRECT)
    assert inspected == []
    assert not list(Path("out").glob(".*"))


def test_a_search_for_scans_or_sidecars_does_not_find_the_cache():
    write_folder(1)
    succeeds(*CORRECT, *SUMMARIES)
    assert CACHE.is_file()
    assert not CACHE.match("*.nii*") and not CACHE.match("*.json*")


def test_a_resumed_run_inspects_only_what_has_changed(inspected):
    write_folder(3)
    succeeds(*CORRECT, *SUMMARIES)
    inspected.clear()
    save("in/1.nii", SMALL.image * 2)
    succeeds(*CORRECT, *SUMMARIES)
    assert inspected == ["1.nii"]


def test_a_resumed_run_writes_the_same_table_and_report():
    write_folder(2)
    succeeds(*CORRECT, *SUMMARIES)
    whole = summaries()
    Path("out/0.nii").unlink()
    assert "1 corrected, 1 already" in succeeds(*CORRECT, *SUMMARIES)
    assert summaries() == whole


@pytest.mark.parametrize("options", [(), ("--field", "fields"), ("--mask", "mask.nii")])
def test_a_table_that_is_first_asked_for_on_resuming_is_that_of_a_whole_run(options):
    write_folder(1)
    save("mask.nii", SMALL.labels > 1)
    succeeds(*CORRECT, *options)
    assert "1 already" in succeeds(*CORRECT, *options, *SUMMARIES)
    late = Path("qc.tsv").read_text()
    succeeds(*CORRECT, *options, *SUMMARIES, "--overwrite")
    assert Path("qc.tsv").read_text() == late


def test_pictures_are_drawn_when_a_report_follows_a_table():
    write_folder(1)
    succeeds(*CORRECT, "--table", "qc.tsv")
    assert "data:image" not in CACHE.read_text()
    succeeds(*CORRECT, "--report", "qc.html")
    assert Path("qc.html").read_text("utf-8").count("data:image/webp") == 4


def test_a_result_that_was_redone_without_a_report_is_inspected_again():
    write_folder(1)
    succeeds(*CORRECT, *SUMMARIES)
    first = table_rows("qc.tsv")[0]["shading_after"]
    longer = ("correct", "in", "-o", "out", "--method", "n4", "-O", "iterations=30")
    succeeds(*longer)
    succeeds(*longer, *SUMMARIES)
    assert table_rows("qc.tsv")[0]["shading_after"] != first


@pytest.mark.parametrize("damage", [{"measures": {"noise": 0}}, {"pictures": 3}, {"shape": None}])
def test_a_damaged_cache_is_made_again(damage):
    write_folder(1)
    succeeds(*CORRECT, *SUMMARIES)
    whole = summaries()
    CACHE.write_text(json.dumps(json.loads(CACHE.read_text()) | damage))
    succeeds(*CORRECT, *SUMMARIES)
    assert summaries() == whole


def test_a_cache_that_cannot_be_written_is_no_error():
    write_folder(1)
    CACHE.mkdir(parents=True)
    succeeds(*CORRECT, *SUMMARIES)
    assert table_rows("qc.tsv")[0]["status"] == "ok"


def test_the_group_level_inspects_each_scan_once_and_groups_by_site(inspected):
    add_participants("01", "02")
    Path("raw/participants.tsv").write_text("participant_id\tsite\nsub-01\tA\nsub-02\tB\n")
    succeeds(*PARTICIPANT)
    succeeds(*GROUP)
    succeeds(*GROUP, "--group-by", "site")
    assert len(inspected) == 2
    assert [row["group"] for row in table_rows()] == ["T1w, site=A", "T1w, site=B"]


def test_an_unknown_column_is_refused_before_any_work():
    write_folder(1)
    Path("in/participants.tsv").write_text("participant_id\tsite\n0\tA\n")
    refuses(*CORRECT, *SUMMARIES, "--group-by", "age", saying=["'age'", "participant_id, site"])


def test_scans_that_the_table_does_not_list_are_counted_in_a_warning():
    write_folder(2)
    Path("in/participants.tsv").write_text("participant_id\tsite\n0\tA\n")
    printed = succeeds(*CORRECT, *SUMMARIES, "--group-by", "site")
    assert "participants.tsv has no row for 1 of the corrected scans, such as 1.nii" in printed


@pytest.mark.parametrize("depth", [0.1, 0.8])
def test_the_planes_pass_through_a_dip_only_if_it_is_deep(depth, monkeypatch):
    monkeypatch.setattr(inspection, "draw_pictures", lambda *_, through: through)
    head, middle = phantom(), (12, 20, 16)
    distances = np.linalg.norm(np.moveaxis(np.indices(head.mask.shape), 0, -1) - middle, axis=-1)
    scan = Scan(head.image * (1 - depth * np.exp(-((distances / 6) ** 2))), AFFINE, "a")
    found = inspection.inspect_scan(scan, head.field, head.mask, volume=None, pictures=True)
    assert found.pictures == (pytest.approx(middle, abs=2) if depth > 0.5 else None)


def test_following_the_advice_on_slice_steps_clears_the_flag():
    image = phantom().image
    image[..., ::2] *= 0.7
    save("in/a.nii", image)
    command = ("correct", "in", "-o", "out", "--table", "qc.tsv")
    assert "1 of the corrected scans deserves a look" in succeeds(*command)
    assert table_rows("qc.tsv")[0]["flags"] == "slice_step"
    succeeds(*command, "-O", "slice_gains=true")
    assert table_rows("qc.tsv")[0]["flags"] == "n/a"


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "image",
    [
        SMALL.image[:, :, 8],
        SMALL.image[12:13],
        np.stack([SMALL.image, SMALL.image], -1),
        np.where(SMALL.mask, SMALL.image, np.nan),
    ],
    ids=["2D", "one sagittal slice", "series", "NaN around"],
)
def test_unusual_scans_are_measured_and_drawn_on_resuming_too(image):
    save("a.nii", image)
    command = ("correct", "a.nii", "-o", "b.nii", *QUICK, *SUMMARIES)
    succeeds(*command)
    whole = Path("qc.tsv").read_text()
    assert float(table_rows("qc.tsv")[0]["shading_before"]) > 0.03
    cache.path_of(Path("b.nii.json")).unlink()
    succeeds(*command)
    assert Path("qc.tsv").read_text() == whole

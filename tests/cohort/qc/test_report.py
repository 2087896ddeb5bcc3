"""The quality report, in a real browser."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from builders.browser import chromium
from builders.studies import CORRECT, table_rows, write_folder
from builders.verdicts import corrected, failed
from helpers import refuses
from PIL import Image

from mbfc.cohort.qc.grouping import Grouping
from mbfc.cohort.qc.report import write_report
from mbfc.cohort.qc.verdicts import judge

MARKUP = '</script><img src=x onerror="document.title=1">&amp;$study.nii'
STUDY = [
    *(corrected(f"sub-{n}_T1w.nii", 0.2 - n / 500) for n in range(5)),
    corrected("sub-strong_T1w.nii", 0.6),
    corrected("sub-striped_T2w.nii", slice_step=0.3),
    corrected(MARKUP, 0.001),
    failed("damaged.nii", error="<b>it is damaged.</b>"),
]
NAMES = "tbody tr:not([hidden]) a"
# A busy Chromium sometimes leaves a page with a storage that keeps nothing. This script does so
# whenever the page asks for its storage without having waited for a frame.
EARLY_STORAGE_IS_LOST = """{
    const real = Object.getOwnPropertyDescriptor(window, "localStorage").get;
    const lost = {getItem: () => null, setItem() {}, removeItem() {}, clear() {}};
    const requestFrame = requestAnimationFrame;
    let hasWaited = false;
    let storage;
    window.requestAnimationFrame = callback => requestFrame(time => {
        hasWaited = true;
        callback(time);
    });
    Object.defineProperty(window, "localStorage", {
        get: () => storage ??= hasWaited ? real.call(window) : lost,
    });
}"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as tab:
        yield tab


@pytest.fixture
def page(browser):
    """The report on ``STUDY``, with no ratings. No script on it may fail."""
    show(browser, STUDY)
    yield browser
    browser.evaluate("localStorage.clear()")
    assert browser.reported("Runtime.exceptionThrown") == []


def show(browser, outcomes, name="qc.html"):
    write_report(judge(outcomes, Grouping()), Path(name), method="pairfit")
    browser.open(name)


def open_scan(page):
    return page.texts("dialog[open] h2")


def ratings_shown(page):
    return [text for text in page.texts("tbody td:nth-last-child(2)") if text]


def test_failures_come_first_then_flags_then_outliers(page):
    assert page.texts(NAMES)[:3] == ["damaged.nii", "sub-striped_T2w.nii", "sub-strong_T1w.nii"]
    assert page.texts("tbody .badge")[:4] == ["failed", "warning", "outlier", "ok"]


def test_names_and_errors_stay_text(page):
    assert MARKUP in page.texts(NAMES)
    assert page.texts("tbody td:last-child")[0] == "<b>it is damaged.</b>"
    assert page.evaluate("document.title") == "Bias-field correction report"


def test_the_page_fetches_nothing(page):
    page.press("jj")
    page.screenshot()
    addresses = [event["request"]["url"] for event in page.reported("Network.requestWillBeSent")]
    assert [a for a in addresses if not a.startswith("data:")] == [
        Path("qc.html").absolute().as_uri()
    ]


def test_a_heading_sorts_by_its_column_both_ways(page):
    page.click("th:nth-child(3)")
    assert page.texts(NAMES)[:3] == ["damaged.nii", MARKUP, "sub-4_T1w.nii"]
    page.click("th:nth-child(3)")
    assert page.texts(NAMES)[0] == "sub-strong_T1w.nii"


@pytest.mark.parametrize(
    ("control", "value", "names"),
    [
        ("state", "needs a look", ["damaged.nii", "sub-striped_T2w.nii", "sub-strong_T1w.nii"]),
        ("flag", "slice_step", ["sub-striped_T2w.nii"]),
        ("flag", "unchanged", [MARKUP]),
        ("group", "T2w", ["sub-striped_T2w.nii"]),
        ("text", "STRONG", ["sub-strong_T1w.nii"]),
    ],
)
def test_a_filter_leaves_the_scans_that_match(page, control, value, names):
    page.choose(f"#filter-{control}", value)
    assert page.texts(NAMES) == names


def test_a_filter_fades_the_dots_of_the_others(page):
    page.choose("#filter-group", "T2w")
    assert len(page.texts("#plots figure:first-child circle:not(.filtered-out)")) == 1


def test_each_plot_has_a_row_for_each_group(page):
    labels = page.texts("#plots figure:last-child text:not([text-anchor])")
    assert labels == ["other (1)", "T1w (6)", "T2w (1)"]


def test_a_dot_leads_to_its_scan(page):
    page.click("#plots circle.outlier")
    assert open_scan(page) == ["sub-strong_T1w.nii"]


def test_an_open_scan_shows_its_pictures(page):
    page.click("tbody tr:nth-child(2) a")
    page.evaluate("Promise.all([...document.images].map(image => image.decode()))")
    red, green, blue = np.array(Image.open(io.BytesIO(page.screenshot())).convert("RGB"), int).T
    assert (red + green + blue < 30).mean() > 0.1  # The scan's background.
    assert ((red - blue > 100) & (green - blue > 80)).mean() > 0.001  # The yellow outline.


def test_the_space_bar_swaps_before_and_after(page):
    def shown():
        is_hidden = "getComputedStyle(document.getElementById('picture-after')).visibility"
        return page.texts("#stage-label")[0], page.evaluate(is_hidden)

    page.press("jj ")
    first = shown()
    page.press(" ")
    assert {first, shown()} == {("After", "visible"), ("Before", "hidden")}


def test_the_picture_flickers_by_itself(page):
    page.press("jj")
    page.evaluate("""new Promise(done => {
        const label = document.getElementById("stage-label");
        const first = label.textContent;
        const check = () => label.textContent !== first && done();
        new MutationObserver(check).observe(label, {childList: true});
    })""")
    assert page.texts("#flicker[aria-pressed=true]")


def test_the_keys_step_through_the_filtered_scans(page):
    page.choose("#filter-group", "T1w")
    page.press("jjjk")
    assert open_scan(page) == ["sub-0_T1w.nii"]


def test_typing_a_search_opens_and_rates_nothing(page):
    page.click("#filter-text")
    page.press("j1")
    assert (open_scan(page), ratings_shown(page)) == ([], [])


def test_ratings_and_the_open_scan_survive_a_reload(page):
    page.press("j1j4j20")
    page.reload()
    assert ratings_shown(page) == ["exclude", "excellent"]
    assert open_scan(page) == ["sub-strong_T1w.nii"]


def test_ratings_are_kept_by_a_browser_whose_storage_is_not_ready_at_first(page):
    with page.running_first(EARLY_STORAGE_IS_LOST):
        page.reload()
        page.press("j2")
        page.reload()
    assert ratings_shown(page) == ["poor"]
    assert page.texts("#shown") == ["9 of 9 shown, 1 rated"]
    assert page.texts("#rating-buttons [aria-pressed=true]") == ["2 poor"]


def test_a_rating_stays_with_its_result_when_the_report_is_written_again(page):
    page.press("jj2j3")
    redone = corrected("sub-strong_T1w.nii", record={"outputs": {"corrected": {"sha256": "new"}}})
    show(page, [corrected("new.nii"), redone, STUDY[6]], "again.html")
    assert page.texts("tbody td:nth-last-child(2)") == ["poor", "", ""]


def test_ratings_export_as_a_table_that_runs_no_formula(page):
    show(page, [replace(corrected("a"), source='=a\t"b"'), corrected("b")], "other.html")
    page.press("j3")
    page.click("#close")
    page.download("#export")
    assert [list(row.values()) for row in table_rows("ratings.tsv")] == [
        ['\'=a\\t"b"', "out/a", "ok", "3", "acceptable"],
        ["in/b", "out/b", "ok", "n/a", "n/a"],
    ]


def test_the_page_has_the_methods_and_their_references(page):
    assert "corrected with mbfc 9.9.9" in page.texts("#methods-text")[0]
    assert page.texts("#bibtex")[0].startswith("@misc{")


def test_a_study_of_failures_alone_has_a_report(page):
    show(page, [failed("a.nii")], "other.html")
    page.press("j")
    assert page.texts("#viewer-notes") == ["it is damaged."]


def test_a_thousand_scans_are_listed_with_no_picture_decoded(page):
    show(page, [corrected(f"{n}.nii", 0.2 + n % 7 / 100) for n in range(1000)], "large.html")
    assert len(page.texts(NAMES)) == 1000
    assert page.texts("img[src]") == []


def test_a_page_that_mbfc_did_not_write_is_not_replaced():
    write_folder(1)
    Path("qc.html").write_text("<html>My notes</html>")
    refuses(*CORRECT, "--report", "qc.html", saying=["qc.html", "--overwrite"])

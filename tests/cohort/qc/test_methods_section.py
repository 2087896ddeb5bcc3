"""The paragraph and the references that the report offers for a paper."""

import re

import pytest
from builders.verdicts import corrected, failed

from mbfc.cohort.qc.grouping import Grouping
from mbfc.cohort.qc.report.methods import bibtex, methods_paragraph
from mbfc.cohort.qc.verdicts import judge
from mbfc.methods import DEFAULT, METHODS


def paragraph_on(*outcomes):
    return methods_paragraph(judge(outcomes, Grouping()))


def test_it_names_the_release_the_method_its_settings_and_its_weights():
    paragraph = paragraph_on(corrected("a"), corrected("b"))
    assert "of 2 scans was corrected with mbfc 9.9.9, using PairFit" in paragraph
    assert "(stiffness=1.0, slice_gains=false; weights with SHA-256 0123456789ab)" in paragraph


def test_a_chosen_volume_is_named_even_if_it_is_the_first():
    assert "volume=0" in paragraph_on(corrected("a", record={"settings": {"volume": 0}}))


def test_results_of_two_releases_are_counted_apart():
    paragraph = paragraph_on(corrected("a"), corrected("b", record={"mbfc_version": "0.1.0"}))
    assert re.findall(r"1 scan was corrected with mbfc ([\d.]+),", paragraph) == ["0.1.0", "9.9.9"]


def test_it_counts_masks_doubts_and_failures():
    masked = corrected("a", record={"inputs_sha256": {"scan": "", "mask": ""}})
    paragraph = paragraph_on(masked, corrected("b", noise=0.5), failed("c"), failed("d"))
    assert "In 1 scan, the field was fitted within a given mask" in paragraph
    assert "marked 1 scan for inspection" in paragraph
    assert "2 scans without a result" in paragraph


def test_what_holds_for_every_scan_needs_no_count():
    masked = [corrected(name, record={"inputs_sha256": {"mask": ""}}) for name in "ab"]
    assert "In every scan, the field was fitted within" in paragraph_on(*masked)


def test_it_gives_the_median_shading():
    outcomes = [corrected(str(after), shading_after=after) for after in (0.01, 0.02, 0.09)]
    assert "20.0% before correction and 2.0% after" in paragraph_on(*outcomes)


def test_a_study_without_results_claims_none():
    assert paragraph_on(failed("a")) == "No scan was corrected."


@pytest.mark.parametrize("method", METHODS)
def test_the_references_are_the_software_and_the_methods_paper(method):
    references = bibtex(judge([corrected("a", record={"method": method})], Grouping()))
    assert references.startswith("@misc{mbfc-9.9.9,")
    assert references.count("@") == (1 if method == DEFAULT else 2)
    assert references.count("{") == references.count("}")

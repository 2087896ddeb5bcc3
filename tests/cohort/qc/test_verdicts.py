"""Which scans are flagged on their own, and which stand out among like scans."""

from pathlib import Path

import pytest
from builders.verdicts import corrected, failed
from hypothesis import given
from hypothesis import strategies as st

from mbfc.cohort.qc.flags import LIMITS
from mbfc.cohort.qc.grouping import Grouping, read_grouping
from mbfc.cohort.qc.verdicts import judge


def verdict_on(outcome, others=()):
    return judge([outcome, *others], Grouping())[0]


def like_scans(count, strength=0.2, name="{}.nii", **options):
    return [corrected(name.format(n), strength + 0.002 * n, **options) for n in range(count)]


def outliers_among(outcomes, grouping=None):
    verdicts = judge(outcomes, grouping or Grouping())
    return {verdict.outcome.name for verdict in verdicts if verdict.state == "outlier"}


def test_a_sound_scan_is_ok_and_has_no_notes():
    verdict = verdict_on(corrected("a.nii"))
    assert (verdict.state, verdict.notes) == ("ok", [])


@pytest.mark.parametrize(
    ("measure", "advice"),
    [
        ("slice_step", "-O slice_gains=true"),
        ("clipping", "Convert the original again"),
        ("noise", "--mask"),
        ("dropout", "coil"),
        ("shading_after", "-O stiffness=0.3"),
        ("roughness", "-O stiffness=3"),
    ],
)
def test_a_measure_above_its_limit_is_flagged_with_advice(measure, advice):
    verdict = verdict_on(corrected("a.nii", **{measure: LIMITS[measure] + 0.01}))
    assert verdict.state == "warning"
    assert [flag.name for flag in verdict.flags] == [measure]
    assert advice in verdict.notes[0]


def test_a_correction_that_adds_shading_is_flagged():
    verdict = verdict_on(corrected("a.nii", shading_before=0.03, shading_after=0.15))
    assert [flag.name for flag in verdict.flags] == ["shading_added"]


def test_shading_is_not_flagged_where_slice_steps_mislead_its_measure():
    verdict = verdict_on(corrected("a.nii", slice_step=0.3, shading_after=0.5))
    assert [flag.name for flag in verdict.flags] == ["slice_step"]


def test_advice_names_no_option_of_another_method():
    verdict = verdict_on(corrected("a.nii", slice_step=0.3, record={"method": "n4"}))
    assert "--method pairfit -O slice_gains=true" in verdict.notes[0]


def test_steps_that_were_removed_on_request_are_not_flagged():
    outcome = corrected("a.nii", slice_step=0.3, record={"settings": {"slice_gains": True}})
    assert verdict_on(outcome).state == "ok"


def test_advice_does_not_repeat_what_was_tried():
    outcome = corrected("a.nii", slice_step_after=0.3, record={"settings": {"slice_gains": True}})
    assert "slice_gains" not in verdict_on(outcome).notes[0]


def test_a_warning_of_the_fit_is_kept():
    verdict = verdict_on(corrected("a.nii", warnings=("few voxels.",)))
    assert (verdict.state, verdict.notes) == ("warning", ["few voxels."])


@pytest.mark.parametrize(
    ("measure", "warning"),
    [("clipping", "a fifth is clipped."), ("slice_step", "it steps. Try -O slice_gains=true.")],
)
@pytest.mark.parametrize("is_flagged", [True, False])
def test_a_warning_of_the_fit_is_left_out_only_if_a_flag_says_it(measure, warning, is_flagged):
    measures = {"noise": 0.5, measure: 0.3 if is_flagged else 0.01}
    notes = verdict_on(corrected("a.nii", warnings=(warning, "few voxels."), **measures)).notes
    assert "few voxels." in notes
    assert (warning in notes) != is_flagged


def test_steps_below_the_limit_are_noted_and_leave_the_scan_ok():
    warning = "the brightness steps by up to 9 %. Try -O slice_gains=true."
    verdict = verdict_on(corrected("a.nii", warnings=(warning,), slice_step=0.09))
    assert (verdict.state, verdict.notes) == ("ok", [warning])


def test_an_unchanged_scan_says_so_but_is_ok():
    verdict = verdict_on(corrected("a.nii", strength=0.002))
    assert verdict.state == "ok"
    assert "all but unchanged" in verdict.notes[0]


@pytest.mark.parametrize(("strength", "word"), [(0.5, "stronger"), (0.05, "weaker")])
def test_strong_and_weak_fields_are_both_outliers(strength, word):
    verdict = verdict_on(corrected("odd.nii", strength), like_scans(6))
    assert verdict.state == "outlier"
    assert word in verdict.notes[0]
    assert (verdict.standing.robust_z > 0) == (word == "stronger")


def test_four_scans_are_too_few_for_an_outlier():
    assert verdict_on(corrected("odd.nii", 0.6), like_scans(3)).standing is None


@pytest.mark.parametrize(("usual", "odd"), [(0.2, 0.27), (0.02, 0.062)])
def test_a_small_difference_in_a_very_even_study_is_no_outlier(usual, odd):
    verdict = verdict_on(corrected("odd.nii", odd), like_scans(5, usual))
    assert verdict.standing.robust_z > 3.5
    assert verdict.state == "ok"


@pytest.mark.parametrize(
    ("measures", "words"), [({"noise": 0.14}, "more noise"), ({"dropout": 0.23}, "in one place")]
)
def test_a_scan_that_is_worse_than_its_study_is_an_outlier_below_the_limit(measures, words):
    verdict = verdict_on(corrected("odd.nii", **measures), like_scans(10))
    assert (verdict.state, verdict.flags) == ("outlier", [])
    assert words in verdict.notes[0]


def test_a_scan_with_less_noise_than_its_study_is_no_outlier():
    assert verdict_on(corrected("odd.nii", noise=0.01), like_scans(10)).state == "ok"


def test_each_suffix_has_outliers_of_its_own():
    t1w = like_scans(9, 0.1, "sub-{}_T1w.nii")
    flair = like_scans(5, 0.4, "sub-{}_FLAIR.nii")
    odd = corrected("sub-x_FLAIR.nii", 0.1)
    assert outliers_among([*t1w, *flair, odd]) == {odd.name}


def test_each_site_has_outliers_of_its_own():
    lines = [f"sub-{site}{n}\t{site}" for site in "AB" for n in range(10)]
    Path("in").mkdir()
    Path("in/participants.tsv").write_text("\n".join(["participant_id\tsite", *lines]))
    odd = corrected("sub-B9_T1w.nii", 0.1)
    outcomes = [*like_scans(9, 0.1, "sub-A{}_T1w.nii"), *like_scans(5, 0.4, "sub-B{}_T1w.nii"), odd]
    assert len(outliers_among(outcomes)) == 5
    assert outliers_among(outcomes, read_grouping([Path("in")], "site")) == {odd.name}


def test_unnamed_scans_are_compared_only_with_those_of_their_voxel_size():
    spine = corrected("spine.nii", 0.6, voxel_mm=(0.5, 0.5, 4))
    assert outliers_among([*like_scans(8), spine]) == set()


def test_a_group_of_very_unlike_fields_has_no_outliers():
    strengths = [0.03, 0.05, 0.08, 0.1, 0.15, 0.2, 0.7]
    outcomes = [corrected(f"{n}.nii", strength) for n, strength in enumerate(strengths)]
    assert outliers_among(outcomes) == set()


@given(st.lists(st.floats(0, 1), min_size=5, max_size=30), st.randoms())
def test_outliers_are_a_minority_in_any_order(strengths, random):
    outcomes = [corrected(str(n), strength) for n, strength in enumerate(strengths)]
    shuffled = random.sample([*outcomes, failed("x")], len(outcomes) + 1)
    assert outliers_among(shuffled) == outliers_among(outcomes)
    assert len(outliers_among(outcomes)) <= len(outcomes) / 2

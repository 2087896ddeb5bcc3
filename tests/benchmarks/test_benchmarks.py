"""The benchmarks run on a tiny data folder, and the manual shows what they published."""

import json
import pkgutil
import shutil
import sys
from importlib import import_module
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ROOT, SMALL, save

import benchmarks
from benchmarks import ablations, compare, papers, seams, speed, throughput
from benchmarks.cases import any_head
from benchmarks.cases.base import Case
from benchmarks.cases.papers import unshaded_cases
from benchmarks.cases.real import TEST_PEOPLE
from benchmarks.cases.scans import added_field_cases, ixi_cases, ixi_paths
from benchmarks.harness import pages, tables, tasks
from benchmarks.harness.claims import ABLATION_RUNS, Claim
from benchmarks.harness.estimators import estimator_for
from benchmarks.harness.names import ANTS_DEFAULTS, FLOOR, ITK_N4, NO_CORRECTION
from benchmarks.harness.published import Published
from benchmarks.harness.scoring import score_cases
from benchmarks.harness.timing import Cost, cost_of
from mbfc.cli import main as run_mbfc
from mbfc.methods import METHODS
from mbfc.simulation.phantom import AFFINE, phantom_labels

MODULES = [module.name for module in pkgutil.walk_packages(benchmarks.__path__, "benchmarks.")]
QUICK_N4 = "n4 iterations=5"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """A data folder with one small test subject of each kind."""
    folder = tmp_path_factory.mktemp("data")
    save(folder / "heads/test/head_labels.nii.gz", phantom_labels().numpy()[8:88, 20:100], AFFINE)
    save(folder / "ixi/test/one_T1w.nii.gz", SMALL.image)
    save(folder / "ixi/test/one_tissue.nii.gz", SMALL.labels)
    save(folder / "scans/phantom_epi_32ch.nii.gz", SMALL.image)
    save(folder / "scans/head_t1w_1mm.nii.gz", SMALL.image)
    save(folder / "real/even/hip_ct.nii.gz", SMALL.labels * np.float32(400) - 1000)
    save(folder / "real/fields/headneck.nii.gz", (SMALL.mask * SMALL.field).astype(np.float32))
    echoes = np.stack([SMALL.image, SMALL.image / (1 + SMALL.labels)], -1)
    save(folder / "real/twins/knee_echoes.nii.gz", echoes)
    return folder


@pytest.fixture
def manual(monkeypatch):
    """A copy of the pages and the published figures, which the benchmarks write to instead."""
    copy = Path("manual").absolute()
    for pattern in ("README.md", "docs/*.md", "bundles/*/docs/*.md", "benchmarks/published/*"):
        for path in ROOT.glob(pattern):
            target = copy / path.relative_to(ROOT)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, target)
    monkeypatch.setattr(pages, "ROOT", copy)
    return copy


def texts_in(folder):
    return {path: path.read_text("utf-8") for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", MODULES)
def test_every_module_imports_and_says_what_it_is_for(name):
    assert import_module(name).__doc__


def test_the_manual_shows_the_published_figures(manual):
    """If this fails, run ``python -m benchmarks.publish``."""
    before = texts_in(manual)
    published = Published.load()
    published.save()
    tables.write_all_tables(published)
    assert texts_in(manual) == before


def test_a_page_without_markers_is_refused(manual):
    with pytest.raises(SystemExit, match="end of nothing"):
        pages.write_table("README.md", "nothing", "| a |\n")


def test_rescoring_one_corrector_keeps_the_scores_of_the_others(data, manual):
    before = Published.load()
    compare.main([str(data), "--only", NO_CORRECTION])
    after = Published.load()
    for metric in (*tables.REAL_METRICS, *tables.SHAPE_METRICS, *tables.COMMON_METRICS):
        new_score = after.scores[metric].pop(NO_CORRECTION)
        assert new_score != before.scores[metric].pop(NO_CORRECTION)
        assert np.isfinite(new_score.mean)
    assert after == before
    assert (manual / "README.md").read_text("utf-8") != (ROOT / "README.md").read_text("utf-8")
    assert (manual / "docs/comparison.png").exists()


def test_a_subject_counts_once_however_many_cases_it_has():
    published = Published({}, {})
    errors = [("one", 1.0), ("one", 3.0), ("two", 10.0)]
    published.record({"scan": subject, "method": "n4", "error": error} for subject, error in errors)
    assert published.scores["error"]["n4"].mean == 6


def halved_reference_scores(published, method):
    """Rows in which the method has half the error of ITK's N4, with the subjects reversed."""
    return [
        {"scan": subject, "method": method, metric: value / 2}
        for metric in tables.COMMON_METRICS
        for subject, value in reversed(published.scores[metric][ITK_N4].subjects.items())
    ]


def test_a_rescored_method_is_paired_with_the_published_reference():
    published = Published.load()
    published.record(halved_reference_scores(published, "n4"))
    compare.add_paired_tests(published, "n4")
    score = published.scores["cv"]["n4"]
    assert score.cohens_d < 0
    chance_of_winning_or_losing_all = 2 / 2 ** len(score.subjects)
    assert score.p_value == pytest.approx(len(METHODS) * chance_of_winning_or_losing_all)


def test_other_subjects_than_the_published_ones_are_refused():
    published = Published.load()
    published.record([{"scan": "a stranger", "method": "n4", "cv": 1.0}])
    with pytest.raises(SystemExit, match="not those of the published scores"):
        compare.add_paired_tests(published, "n4")


def test_no_correction_leaves_all_of_an_added_field(data):
    for row in score_cases([NO_CORRECTION], added_field_cases(data, "test"), Path("cache")):
        assert row["added_field"] == pytest.approx(28, abs=0.1)


@pytest.mark.parametrize("corrector", [ITK_N4, QUICK_N4])
def test_a_corrector_changes_the_score_of_a_shaded_head(data, corrector):
    raw, corrected = score_cases([NO_CORRECTION, corrector], ixi_cases(data, "test"), Path("cache"))
    assert corrected["cjv"] != raw["cjv"]
    assert np.isfinite(corrected["cjv"])


def test_a_cached_score_is_reused_only_for_the_same_settings():
    estimators = []

    def score(estimate):
        estimators.append(estimate)
        return {"error": 1.0}

    for corrector in ("n4", "n4", QUICK_N4):
        score_cases([corrector], [Case("one", "plain", score)], Path("cache"))
    assert len(estimators) == 2


def test_no_test_person_trains_the_default_method():
    config = json.loads((ROOT / "bundles/pairfit/configs/train.json").read_text("utf-8"))
    for person in (*config["train_people"], *config["val_people"]):
        assert not person.startswith(TEST_PEOPLE)


@pytest.mark.parametrize("name", ["ixi_n4", "other_scanners", "t1w", "legendre"])
def test_the_papers_suites_give_the_metrics_of_their_claims(data, name):
    _, suite = papers.SUITES[name]
    scores = next(iter(suite(data, "test"))).score(estimator_for(NO_CORRECTION))
    claims = [claim for group in papers.CLAIMS.values() for claim in group if claim.suite == name]
    assert claims
    assert all(np.isfinite(scores[claim.metric]) for claim in claims)


def test_no_correction_leaves_all_of_a_heads_field_however_much_of_it_is_seen(data):
    other_scanner, ixi = any_head.any_head_cases(data, "test")
    assert other_scanner.score(estimator_for(NO_CORRECTION)) == {"left_t1w": pytest.approx(1)}
    assert other_scanner.score(estimator_for("n4"))["left_t1w"] < 0.5
    scores = ixi.score(estimator_for(NO_CORRECTION))
    assert (scores["cv_stripped"], scores["cv_slab"]) == (0, 0)


def test_a_claim_whose_ablation_was_not_trained_keeps_its_published_row(data):
    claim = next(claim for claim in papers.CLAIMS["ubc"] if claim.a in ABLATION_RUNS)
    row = papers.claims_table([claim], data, Path("cache"), Path("runs")).splitlines()[-1]
    assert row in (ROOT / "docs/papers.md").read_text("utf-8").splitlines()


def test_no_correction_invents_no_field(data):
    (case,) = unshaded_cases(data, "test")
    assert case.score(estimator_for(NO_CORRECTION)) == {"invented_simulated": 0}


@pytest.mark.parametrize(
    ("metric", "options", "gap", "verdict"),
    [
        ("cjv", {}, -1, "Yes"),
        ("cjv", {}, 1, "No"),
        ("psnr", {}, 1, "Yes"),
        ("cjv", {}, 0, "No clear gap"),
        ("cjv", {"no_worse": True}, 0, "Yes"),
        ("psnr", {"reaches": 40}, 1, "No"),
    ],
)
def test_a_claim_gets_its_verdict(metric, options, gap, verdict):
    scores_b = np.arange(10.0, 18.0)[None]
    claim = Claim("ixi", metric, "a", "b", **options)
    assert papers.judge_claim(claim, scores_b + gap, scores_b)[-1] == verdict


def test_a_table_of_claims_has_a_cell_under_every_heading(data):
    claims = [Claim("ixi", "cv", QUICK_N4, NO_CORRECTION)]
    heading, _, row = papers.claims_table(claims, data, Path("cache"), Path("runs")).splitlines()
    assert row.count("|") == heading.count("|")


def test_every_ablation_is_claimed_and_has_its_configs():
    assert {run for runs in ABLATION_RUNS.values() for run in runs} == set(ablations.ABLATIONS)
    for ablation in ablations.ABLATIONS.values():
        command = ablations.training_command(ablation, Path("data"), Path("run"), 0)
        (configs,) = (word for word in command if word.startswith("--config_file="))
        assert all(Path(name).exists() for name in configs.split("'")[1::2])


def test_windows_agree_with_one_pass_on_a_head_that_fits_into_one(data):
    row = seams.seams_table(ixi_paths(data, "test"), [(0, 0)]).splitlines()[-1]
    assert row == "| 0 | 0 | 0.0 | 0.0 | 0.0 | 0.0 |"


def test_a_cost_has_the_last_number_printed_and_the_peak_memory():
    cost = cost_of([sys.executable, "-S", "-c", "print('it took', 1.5)"])
    assert cost.reported == 1.5
    assert cost.megabytes > 1


def test_a_program_that_fails_is_not_timed():
    with pytest.raises(SystemExit, match="failed"):
        cost_of([sys.executable, "-S", "-c", "raise SystemExit(1)"])


def test_the_timed_command_line_is_one_that_mbfc_accepts(data):
    command = speed.command_for("n4", data / "scans/head_t1w_1mm.nii.gz", Path("out.nii.gz"))
    assert run_mbfc([str(word) for word in command[len(speed.MBFC) :]]) == 0


def test_the_table_of_speed_has_ratios_of_medians(monkeypatch):
    seconds = {"ants": [90, 300, 100], "floor": [1, 1, 5], "correct": [9, 2, 2]}
    seconds["time_method"] = [0.5, 0.4, 0.6]

    def scripted_cost(command, repeats=1):
        (program,) = set(seconds).intersection(command)
        taken = seconds[program].pop()
        importing = 10 if program == "ants" else 0
        return Cost(taken, megabytes=70, reported=taken - importing)

    monkeypatch.setattr(speed, "cost_of", scripted_cost)
    timings = speed.time_one_head([ANTS_DEFAULTS, FLOOR, "n4"], Path("head.nii"), Path())
    assert "| n4 | 2.00 | 2.0 | 50 | 0.50 | 180 | 70 |" in tables.timing_table(timings)


@pytest.mark.parametrize(("task", "rate"), [("rate_in_loader", 4), ("rate_in_layer", 12)])
def test_the_throughput_tasks_print_scans_per_second(task, rate, capsys, monkeypatch):
    for index in range(3):
        save(Path(f"study/{index}.nii.gz"), SMALL.image[index:])
    clock = SimpleNamespace(perf_counter=count(step=0.25).__next__)
    monkeypatch.setattr(tasks, "time", clock)
    tasks.TASKS[task]("n4", "study")
    assert float(capsys.readouterr().out) == rate


def test_throughput_is_compared_with_ants_without_its_imports(monkeypatch):
    for index in range(3):
        save(Path(f"study/{index}.nii.gz"), SMALL.image)
    monkeypatch.setattr(throughput, "cost_of", lambda *_, **__: Cost(6, megabytes=0, reported=4))
    table = throughput.throughput_table(Path("study"), Path(), ["n4"])
    assert "| n4 | 4.00 (8.0) | 4.00 (8.0) | 0.50 (1.0) |" in table


@pytest.mark.parametrize("task", ["read_and_write", "enlarge", "make_series"])
def test_the_speed_tasks_write_their_scans(data, task):
    getattr(tasks, task)(str(data / "scans/head_t1w_1mm.nii.gz"), "out.nii")
    assert Path("out.nii").exists()

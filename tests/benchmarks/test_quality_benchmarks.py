"""The benchmarks of quality control and of downstream use, on tiny data."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import AFFINE, ROOT, SMALL, coordinates, save

from benchmarks import downstream, flags
from benchmarks.cases.downstream import head_cases, liver_cases, segment, visit_cases
from benchmarks.harness import pages
from benchmarks.harness.estimators import estimator_for
from benchmarks.harness.names import NO_CORRECTION
from benchmarks.harness.published import Published

# Fluid, grey and white matter, in about the shares that a brain has.
RADIUS = np.linalg.norm(coordinates(SMALL.mask.shape), axis=0)
TISSUES = sum((limit > RADIUS).astype(np.uint8) for limit in (0.9, 0.85, 0.66))
CLEAN = (SMALL.clean * TISSUES / SMALL.labels.clip(min=1)).astype(np.float32)
SHADED = (CLEAN * SMALL.field).astype(np.float32)


@pytest.fixture
def data():
    """A data folder whose scans have no field, except that the second visit has one."""
    save("data/ixi/test/one_T1w.nii.gz", CLEAN)
    save("data/ixi/test/one_tissue.nii.gz", TISSUES)
    save("data/people/test/labelled/chaos01_t2spir.nii.gz", CLEAN)
    save("data/people/test/labelled/chaos01_t2spir_labels.nii.gz", TISSUES)
    save("data/people/test/visits/one.nii.gz", np.stack([CLEAN, SHADED], -1))
    save("data/people/test/visits/one_mask.nii.gz", SMALL.mask)
    save("data/people/test/even/one_map.nii.gz", SMALL.mask * np.float32(100))
    return Path("data")


def true_field(image, affine, mask):
    """The estimator that knows the anatomy."""
    return torch.where(image > 0, image / torch.from_numpy(CLEAN), 1)


def scores_of(estimator, data):
    scores = {}
    for suite in (head_cases, liver_cases, visit_cases):
        (case,) = suite(data, "test")
        scores |= case.score(estimator)
    return scores


def test_three_tissues_are_segmented_from_the_darkest():
    np.testing.assert_array_equal(segment(CLEAN, SMALL.mask), TISSUES.astype(int) - 1)


def test_the_cases_give_every_row_of_the_page(data):
    rows = {metric for titles in downstream.TABLES.values() for metric in titles}
    assert scores_of(estimator_for(NO_CORRECTION), data).keys() == rows


def test_only_an_uncorrected_field_changes_what_is_measured(data):
    perfect = scores_of(true_field, data)
    uncorrected = scores_of(estimator_for(NO_CORRECTION), data)
    for metric in ("grey_volume_change", "liver_feature_change", "visit_difference"):
        assert perfect[metric] < 0.1 < 1 < uncorrected[metric]


def test_ants_runs_once_for_each_input(monkeypatch):
    shapes = []

    def ants_field(image, affine, mask, flags):
        shapes.append(tuple(image.shape))
        return 2 * torch.ones_like(image)

    monkeypatch.setattr(downstream, "ants_field", ants_field)
    estimate = downstream.downstream_estimator(downstream.ANTS_TUNED, Path("cache"))
    mask = torch.from_numpy(SMALL.mask)
    for image in (CLEAN, CLEAN, SHADED):
        assert (estimate(torch.from_numpy(image), AFFINE, mask)[mask] == 2).all()
    assert len(shapes) == 2


def test_the_downstream_page_shows_the_published_figures(monkeypatch):
    """If this fails, run ``python -m benchmarks.downstream DATA --only "no correction"``."""
    published = Published.load()
    Path("docs").mkdir()
    shutil.copy(ROOT / downstream.PAGE, downstream.PAGE)
    monkeypatch.setattr(pages, "ROOT", Path.cwd())
    downstream.write_tables(published)
    assert Path(downstream.PAGE).read_bytes() == (ROOT / downstream.PAGE).read_bytes()


def test_the_flags_table_counts_the_spoiled_scans_that_were_flagged(data):
    table = flags.flags_table(data, "test", "n4")
    assert "| None | 2 |" in table
    assert "| Alternate slices at 70 % | 1 | 1 | 1 |" in table


def test_the_shading_table_reads_more_under_a_stronger_field(data):
    last_row = flags.shading_table(data, "test").splitlines()[-1]
    none, faint, strong = map(float, last_row.split("|")[2:5])
    assert none < faint < strong

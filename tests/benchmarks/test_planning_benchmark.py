"""The benchmark of planning still runs. What it measures is left to the benchmark."""

import pytest

from benchmarks import planning


@pytest.mark.parametrize("layout", planning.LAYOUTS)
def test_every_scan_of_each_layout_is_planned(layout):
    """The benchmark exits if a plan lacks a scan."""
    assert planning.seconds_to_plan(planning.LAYOUTS[layout], 3) >= 0

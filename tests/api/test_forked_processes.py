"""The Python API in a process that was forked after the parent had used threads."""

import sys

import pytest
from helpers import run


@pytest.mark.slow
def test_correction_works_in_a_forked_pool():
    code = """if True:
        import multiprocessing, numpy as np, torch, mbfc
        torch.set_num_threads(2)
        image = np.random.default_rng(0).uniform(90, 100, (64, 56, 40))
        def strength(_):
            return mbfc.correct(image, "n4", iterations=[2]).strength
        first = strength(0)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert np.isclose(pool.map_async(strength, [0]).get(120)[0], first, rtol=1e-3)
        print(torch.get_num_threads())
    """
    assert run(sys.executable, "-c", code).stdout.strip() == "2"

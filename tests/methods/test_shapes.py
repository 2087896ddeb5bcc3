"""Long, thin and stitched objects, for the two methods that take any scan."""

import numpy as np
import pytest
from helpers import assert_same, coordinates, error, phantom
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.random import RandomState
from scipy.ndimage import gaussian_filter

import mbfc

few = settings(max_examples=8)
seeds = st.integers(0, 2**16)


def rod(shape, seed=0, strength=1):
    """Two marbled tissues in an elliptic outline that runs along the last axis, and a field."""
    rng, (x, y, z) = RandomState(seed), coordinates(shape)
    inside = x**2 + y**2 < 0.9
    marble = gaussian_filter(rng.standard_normal(shape), 2.5)
    clean = np.where(marble > 0.5 * marble.std(), 1.0, 0.55) * inside
    slopes = strength * rng.uniform(0.15, 0.3, 3) * rng.choice([-1, 1], 3)
    field = np.exp(slopes[0] * x + slopes[1] * y**2 + slopes[2] * np.sin(1.5 * z))
    noise = 1 + 0.01 * rng.standard_normal(shape)
    return (clean * field * noise).astype("f4"), field, inside


@st.composite
def shapes(draw):
    """From a rod twenty times as long as it is wide to a plate twenty times as wide as deep."""
    ratio = draw(st.floats(1, 20))
    if draw(st.booleans()):
        side = round((50_000 / ratio) ** (1 / 3))
        return side, side, round(side * ratio)
    return 80, 80, max(4, round(40 / ratio))


@few
@given(shapes(), seeds)
def test_a_field_is_found_at_any_aspect_ratio(shape, seed):
    image, field, inside = rod(shape, seed)
    assert error(mbfc.correct(image).field, field, inside) < 0.025


@few
@given(st.integers(1, 3), st.floats(1, 8), seeds)
def test_one_to_three_slices_are_enough(slices, thickness, seed):
    image, field, inside = rod((72, 60, slices), seed)
    assert error(mbfc.correct(image, spacing=[1, 1, thickness]).field, field, inside) < 0.025


@few
@given(
    shapes() | st.tuples(st.just(60), st.just(48), st.integers(1, 3)),
    st.permutations(range(3)),
    seeds,
)
def test_unit_scale_flips_and_axis_order_do_not_matter_in_any_shape(shape, order, seed):
    image, spacing = rod(shape, seed)[0], np.array([1, 1.1, 1.3])
    other = mbfc.correct(
        37 * image.transpose(order)[::-1], spacing=0.03 * spacing[order], channel_first=False
    ).field
    assert_same(
        other[::-1].transpose(np.argsort(order)), mbfc.correct(image, spacing=spacing).field, 3e-3
    )


def test_stitched_stations_lose_their_seams():
    image, field, inside = rod((28, 22, 150))
    within = np.tile(np.linspace(-1, 1, 30), 5)
    profile = np.exp(np.repeat([0.1, -0.15, 0.05, 0.2, -0.1], 30) - 0.5 * within**2).astype("f4")
    assert error(mbfc.correct(image * profile).field, field * profile, inside) < 0.03


@pytest.mark.parametrize("shape", [(24, 20, 160), (90, 80, 10)], ids=["long", "thin"])
def test_n4_with_no_options_fits_the_short_sides_too(shape):
    image, field, inside = rod(shape, strength=0.3)
    short = np.exp(-0.3 * coordinates(shape)[int(np.argmin(shape))] ** 2).astype("f4")
    found, cubic = (mbfc.correct(image * short, "n4", **o).field for o in ({}, {"levels": 4}))
    assert error(found, field * short, inside) < 0.02
    assert error(cubic, field * short, inside) > 0.04


def test_n4_keeps_its_cubic_mesh_on_a_compact_object():
    found, cubic = (mbfc.correct(phantom().image, "n4", **o).field for o in ({}, {"levels": 4}))
    np.testing.assert_array_equal(found, cubic)


@pytest.mark.parametrize("shape", [(5, 5, 5), (40, 3, 2), (2, 2, 1)])
@pytest.mark.parametrize("content", ["constant", "one voxel", "one row"])
@pytest.mark.parametrize("slice_gains", [False, True])
def test_an_image_with_nothing_to_fit_gets_a_flat_field(shape, content, slice_gains):
    image = np.zeros(shape, "f4")
    image[{"constant": ..., "one voxel": (1, 1, 0), "one row": np.s_[:, 1, 0]}[content]] = 5
    assert_same(mbfc.correct(image, slice_gains=slice_gains).field, 1, 1e-2)

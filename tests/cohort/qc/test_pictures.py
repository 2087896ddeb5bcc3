"""What the report's pictures show."""

import io

import numpy as np
import pytest
from helpers import AFFINE, SMALL
from PIL import Image

from mbfc.cohort.qc.pictures import draw_pictures
from mbfc.cohort.qc.planes import FIELD_COLOURS, Planes


def pixels(pictures, name, mode="L"):
    return np.asarray(Image.open(io.BytesIO(pictures.files[name])).convert(mode), dtype=float)


def middle_of_first_plane(picture):
    return picture[len(picture) // 2, len(picture) // 2]


def test_before_and_after_share_one_grey_scale():
    pictures = draw_pictures(SMALL.clean, np.full(SMALL.clean.shape, 2.0), SMALL.mask, AFFINE)
    before, after = pixels(pictures, "before"), pixels(pictures, "after")
    assert after.sum() / before.sum() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("level", range(5))
def test_a_value_of_the_field_has_one_colour_in_every_scan(level):
    field = np.full(SMALL.clean.shape, np.geomspace(0.5, 2, 5)[level])
    picture = pixels(draw_pictures(SMALL.clean, field, SMALL.mask, AFFINE), "field", "RGB")
    assert middle_of_first_plane(picture) == pytest.approx(FIELD_COLOURS[level], abs=6)


def test_the_outline_is_the_edge_of_the_foreground():
    pictures = draw_pictures(SMALL.clean, np.ones_like(SMALL.clean), SMALL.labels > 1, AFFINE)
    is_outline = pixels(pictures, "outline", "RGBA")[..., 3] > 0
    assert 0 < is_outline.mean() < 0.03
    # That edge lies half way between the tissues of brightness 1 and 2, and white is 3.
    assert np.median(pixels(pictures, "before")[is_outline]) == pytest.approx(255 / 2, rel=0.15)


def test_the_planes_do_not_depend_on_the_order_of_the_stored_axes():
    def cut(image, affine):
        return Planes.through(image > 0, affine, size=32).cut(image)

    stored = SMALL.image[::-1].transpose(2, 0, 1)
    affine = (AFFINE * [-1, 1, 1, 1])[:, [2, 0, 1, 3]]
    np.testing.assert_array_equal(cut(stored, affine), cut(SMALL.image, AFFINE))


def test_the_front_right_is_at_the_top_right_of_the_axial_plane():
    image = np.ones((8, 8, 8))
    image[4:, 4:] = 2
    axial = Planes.through(image > 0, AFFINE, size=8).cut(image)[2]
    assert (axial[:4, 4:] == 2).all()


def test_all_three_planes_pass_through_a_chosen_voxel():
    image = np.zeros((8, 8, 8))
    image[1, 2, 6] = 1
    affine = (AFFINE * [-1, 1, 1, 1])[:, [2, 0, 1, 3]]
    planes = Planes.through(image == 0, affine, size=8, voxel=(1, 2, 6))
    assert planes.cut(image).max((1, 2)).tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("shape", "voxel"), [((20, 16, 12), (5, 10, 4)), ((20, 16, 1), (5, 10, 0))]
)
def test_a_chosen_voxel_has_a_ring_round_it_in_every_plane(shape, voxel):
    image = np.ones(shape)
    image[voxel] = 0
    affine = np.diag([-1, 1, 1.2, 1])[:, [1, 0, 2, 3]]
    everywhere = np.ones(shape, bool)
    pictures = draw_pictures(image, np.ones(shape), everywhere, affine, through=voxel)
    _, _, blue, opacity = np.moveaxis(pixels(pictures, "outline", "RGBA"), -1, 0)
    cuts = Planes.through(everywhere, affine, size=len(blue), voxel=voxel).cut(1 - image)
    for ring, cut in zip(np.hsplit(blue * opacity > 0, len(cuts)), cuts, strict=True):
        assert np.argwhere(ring).mean(0) == pytest.approx(np.argwhere(cut > 0.5).mean(0), abs=1)


def test_thick_slices_keep_their_proportions_and_their_steps():
    image = np.ones((16, 16, 2))
    image[..., 1] = 2
    sagittal = Planes.through(image > 0, np.diag([1, 1, 4, 1]), size=16).cut(image)[0]
    assert sagittal[:, 0].tolist() == [0] * 4 + [2] * 4 + [1] * 4 + [0] * 4

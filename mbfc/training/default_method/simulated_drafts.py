"""Drafts whose anatomy is painted from labels or generated."""

from collections.abc import Sequence

import numpy as np
from numpy.random import RandomState
from torch import Tensor

from mbfc.backend.metatensors import Data
from mbfc.numerics.smoothing import gaussian_smooth
from mbfc.simulation.fields import log_uniform
from mbfc.training.default_method import anatomy
from mbfc.training.default_method.drafts import Draft
from mbfc.training.default_method.poses import Poser
from mbfc.training.default_method.textures import add_texture

_MOST_ACROSS = 128  # Voxels along a generated body's middle side.


def from_head_labels(data: Data, poser: Poser) -> Draft:
    """Paint a head. Most have flat tissues and fine voxels, on which the fit learns precision."""
    rng, classes = poser.rng, data["classes"]
    flat = rng.rand() < 0.7
    size = 3.2 if flat else 1.6
    view, spacing = poser.view(classes.shape, data["spacing"], crop_share=0.08, size=size)
    image, tissue = anatomy.random_head(classes, view, spacing, rng, flat=flat)
    draft = Draft.without_field(image, spacing, rng)
    draft.tissue = tissue
    if rng.rand() < (0.12 if flat else 0.4):
        draft.strip_to(gaussian_smooth((tissue > 0).float(), [1.2] * 3) > rng.uniform(0.15, 0.4))
    return draft


def from_organ_labels(data: Data, poser: Poser) -> Draft:
    """Paint a label map of any other anatomy."""
    organs = data["organs"]
    view, spacing = poser.view(organs.shape, data["spacing"], crop_share=0.3)
    shades = anatomy.random_shades(int(organs.max()) + 1, poser.rng)
    image, labels = anatomy.paint(organs, shades, view)
    return _textured(image, labels, spacing, poser.rng, share=0.8)


def from_nothing(data: Data, poser: Poser) -> Draft:
    """Generate a body. With ``data["long"]`` it is 2 to 18 times as long as it is wide."""
    rng, is_long = poser.rng, bool(data.get("long"))
    sides, spacing = rng.uniform(0.6, 1, 3), np.ones(3)
    if is_long:
        sides[2] = log_uniform(rng, 2.2, 8) if rng.rand() < 0.9 else rng.uniform(8, 18)
    elif rng.rand() < 0.4:  # A slab.
        sides[2], spacing[2] = log_uniform(rng, 0.05, 0.4), rng.uniform(1, 3)
    proportions = sides / spacing
    voxels = poser.voxels * log_uniform(rng, 0.5, 1.8)
    scale = min((voxels / proportions.prod()) ** (1 / 3), _MOST_ACROSS / np.median(proportions))
    shape = np.maximum(proportions * scale, 1).astype(int)
    labels = anatomy.random_body(shape.tolist(), spacing.tolist(), rng)
    image = anatomy.random_shades(256, rng)[labels.int()]
    return _textured(image, labels, spacing.tolist(), rng, share=0.5 if is_long else 0.85)


def _textured(
    image: Tensor, labels: Tensor, spacing: Sequence[float], rng: RandomState, *, share: float
) -> Draft:
    """Add texture to a ``share`` of the images, and blur all of them a little."""
    if rng.rand() < share:
        image = add_texture(image, labels, spacing, rng, log_uniform(rng, 0.015, 0.2))
    return Draft.without_field(gaussian_smooth(image, [rng.uniform(0.3, 0.8)] * 3), spacing, rng)

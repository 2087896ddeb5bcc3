"""A small body of two marbled tissues, with a known field."""

from dataclasses import dataclass

import numpy as np
from helpers import coordinates
from scipy.ndimage import gaussian_filter


@dataclass(frozen=True)
class Body:
    """``radius`` is the distance from the middle, with 1 at the middle of each face."""

    clean: np.ndarray
    field: np.ndarray
    inside: np.ndarray
    radius: np.ndarray

    @property
    def image(self):
        return self.clean * self.field


def marbled_body(shape, seed=0, *, texture=0.0, fills_view=False):
    """``texture`` is the standard deviation of the tissues' own variation, beside 1 % of noise."""
    rng, (x, y, z) = np.random.RandomState(seed), coordinates(shape)

    def pattern(sigma):
        values = gaussian_filter(rng.standard_normal(shape), sigma)
        return values / values.std()

    radius = np.sqrt(x**2 + y**2 + z**2)
    inside = radius < (2 if fills_view else 0.85)
    tissues = np.where(pattern(2) > 0.5, 1.0, 0.55) * inside
    clean = tissues * np.exp(texture * pattern(1.5) + 0.01 * rng.standard_normal(shape))
    field = np.exp(0.25 * x - 0.2 * y**2 + 0.15 * np.sin(1.5 * z))
    return Body(clean.astype("f4"), field.astype("f4"), inside, radius)

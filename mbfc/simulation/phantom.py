"""A generated head, for trying mbfc with no scan at hand."""

import numpy as np
import torch
from torch import Tensor

from mbfc.io.scan import Scan
from mbfc.simulation.fields import gaussian_pattern, random_field
from mbfc.simulation.synthesis import add_rician_noise, render

SHAPE = (96, 120, 104)
AFFINE = np.array([[2.0, 0, 0, -95], [0, 2, 0, -119], [0, 0, 2, -103], [0, 0, 0, 1]])

_CSF, _GREY, _WHITE, _FAT, _SKIN, _SKULL = 1, 2, 3, 4, 6, 7  # BrainWeb's labels.
# Each tissue's outer radius, from the outside in.
_SHELLS = {_SKIN: 1.0, _FAT: 0.96, _SKULL: 0.93, _CSF: 0.87, _GREY: 0.84, _WHITE: 0.79}
_HEAD_RADIUS = 0.84  # As a share of half the field of view.


def phantom_labels(seed: int = 0) -> Tensor:
    """Return a head with BrainWeb's labels: a folded cortex, ventricles, a skull and a scalp."""
    rng = np.random.RandomState(seed)
    x, y, z = torch.meshgrid([torch.linspace(-1, 1, length) for length in SHAPE], indexing="ij")
    radius = ((x / _HEAD_RADIUS) ** 2 + (y / _HEAD_RADIUS) ** 2 + (z / _HEAD_RADIUS) ** 2).sqrt()
    radius = radius + 0.015 * gaussian_pattern(SHAPE, rng, 0.4)
    labels = torch.zeros(SHAPE, dtype=torch.uint8)
    for label, outer_radius in _SHELLS.items():
        labels[radius < outer_radius] = label

    # The surfaces on which a fine pattern is 0 become sulci, with cortex on either side.
    from_sulcus = gaussian_pattern(SHAPE, rng, 0.06).abs()
    brain = radius < _SHELLS[_GREY]
    labels[brain & (radius > 0.52) & (from_sulcus < 0.5)] = _GREY
    labels[brain & (radius > 0.60) & (from_sulcus < 0.1)] = _CSF
    ventricles = ((x.abs() - 0.13) / 0.08) ** 2 + (y / 0.27) ** 2 + ((z - 0.05) / 0.1) ** 2 < 1
    labels[ventricles] = _CSF
    return labels


def phantom_scan(seed: int = 0) -> Scan:
    """Return that head as a T1-weighted scan, with a coil's field and 1.5 % noise."""
    rng = np.random.RandomState(seed)
    labels = phantom_labels(seed)
    clean, _ = render(labels, "t1w", rng)
    field = random_field("coil", SHAPE, rng, strength=0.25, mask=labels > 0)
    image = 1000 * add_rician_noise(clean * field, 0.015, rng).numpy()
    return Scan(image, AFFINE, "the phantom")

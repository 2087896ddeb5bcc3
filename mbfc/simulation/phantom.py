"""A generated head, for trying mbfc with no scan at hand."""

import numpy as np
import torch
from torch import Tensor

from mbfc.io.scan import Scan
from mbfc.simulation.fields import gaussian_pattern, random_field
from mbfc.simulation.synthesis import add_rician_noise, render

SHAPE = (96, 120, 104)
AFFINE = np.array([[2.0, 0, 0, -95], [0, 2, 0, -119], [0, 0, 2, -103], [0, 0, 0, 1]])


def phantom_labels(seed: int = 0) -> Tensor:
    """Return a head-like map with BrainWeb's labels: folded cortex, ventricles, skull and scalp."""
    rng = np.random.RandomState(seed)
    x, y, z = torch.meshgrid([torch.linspace(-1, 1, n) for n in SHAPE], indexing="ij")
    radius = ((x / 0.84) ** 2 + (y / 0.84) ** 2 + (z / 0.84) ** 2).sqrt()
    radius = radius + 0.015 * gaussian_pattern(SHAPE, rng, 0.4)
    folds = gaussian_pattern(SHAPE, rng, 0.06).abs()
    labels = torch.zeros(SHAPE, dtype=torch.uint8)
    for limit, label in ((1.0, 6), (0.96, 4), (0.93, 7), (0.87, 1), (0.84, 2), (0.79, 3)):
        labels[radius < limit] = label
    labels[(radius > 0.52) & (radius < 0.84) & (folds < 0.5)] = 2
    labels[(radius > 0.60) & (radius < 0.84) & (folds < 0.1)] = 1
    labels[((x.abs() - 0.13) / 0.08) ** 2 + (y / 0.27) ** 2 + ((z - 0.05) / 0.1) ** 2 < 1] = 1
    return labels


def phantom_scan(seed: int = 0) -> Scan:
    """Return that head as a T1-weighted scan with a coil's field and 1.5 % noise."""
    rng = np.random.RandomState(seed)
    labels = phantom_labels(seed)
    clean, _ = render(labels, "t1w", rng)
    field = random_field("coil", SHAPE, rng, strength=0.25, mask=labels > 0)
    return Scan(1000 * add_rician_noise(clean * field, 0.015, rng).numpy(), AFFINE, "the phantom")

"""Scans from label maps."""

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor

from mbfc.errors import require
from mbfc.numerics.smoothing import gaussian_smooth

CONTRASTS = ("t1w", "t2w", "pd", "flair", "random")

# Each tissue's BrainWeb labels, its FreeSurfer labels (from 500 on, SynthSeg's outside the brain),
# and its rough brightness in T1w, T2w, PD and FLAIR.
_TISSUES = {
    "csf": ([1], [4, 5, 14, 15, 24, 43, 44, 72, 506, 520], (0.22, 1.00, 1.00, 0.12)),
    "grey": ([2], [3, 8, 17, 18, 26, 42, 47, 53, 54, 58], (0.62, 0.48, 0.88, 0.80)),
    "white": ([3], [2, 7, 16, 41, 46, 85, 77, 251, 252, 253, 254, 255], (0.90, 0.34, 0.72, 0.60)),
    "deep grey": ([], [10, 11, 12, 49, 50, 51], (0.71, 0.43, 0.84, 0.73)),
    "mixed": ([], [13, 28, 52, 60, 512, 530], (0.82, 0.33, 0.76, 0.61)),
    "fat": ([4], [], (1.40, 0.60, 0.95, 1.00)),
    "muscle": ([5], [507, 508], (0.52, 0.20, 0.62, 0.38)),
    "skin": ([6], [509, 511], (0.75, 0.36, 0.70, 0.58)),
    "skull": ([7], [515], (0.08, 0.05, 0.08, 0.06)),
    "vessels": ([8], [30, 62, 502, 514], (0.40, 0.12, 0.25, 0.20)),
    "around fat": ([9], [], (0.95, 0.42, 0.78, 0.72)),
    "dura": ([10], [], (0.42, 0.24, 0.48, 0.42)),
    "marrow": ([11], [516], (0.85, 0.40, 0.66, 0.62)),
}
TISSUES = ("background", *_TISSUES)
BRAIN = TISSUES[1:6]


def tissue_classes(labels: Tensor) -> Tensor:
    """Turn BrainWeb's labels (at most 11) or FreeSurfer's into indices of ``TISSUES``.

    A label that neither scheme lists counts as deep grey matter.
    """
    require(
        labels.min() >= 0 and float(labels.max()) < 2**16 and (labels == labels.long()).all(),
        "a label map holds whole numbers from 0 to 65535. This looks like a scan.",
    )
    scheme = 0 if labels.max() <= 11 else 1
    table = torch.full((2**16,), TISSUES.index("deep grey"), dtype=torch.uint8)
    table[0] = 0
    for index, row in enumerate(_TISSUES.values(), start=1):
        table[list(row[scheme])] = index
    return table[labels.int()]


def tissue_intensities(contrast: str, rng: RandomState, jitter: float = 0.0) -> Tensor:
    """Return the brightness of each of ``TISSUES``, varied by the relative s.d. ``jitter``."""
    require(
        contrast in CONTRASTS,
        f"there is no contrast {contrast!r}. Choose from {', '.join(CONTRASTS)}.",
    )
    if contrast == "random":
        values = rng.uniform(0.15, 1.0, len(_TISSUES))
        values[3:5] = values[1] + (values[2] - values[1]) * rng.uniform([0, 0.3], [0.6, 1])
    else:
        values = np.array([row[2][CONTRASTS.index(contrast)] for row in _TISSUES.values()])
        # Tissues outside the brain vary much more from one sequence to the next.
        spread = jitter * np.where(np.arange(len(values)) < 5, 1, 3)
        values = values * rng.lognormal(0, spread)
    return torch.tensor([0.0, *values], dtype=torch.float32)


def render(
    labels: Tensor, contrast: str, rng: RandomState, *, blur: float = 0.5, jitter: float = 0.0
) -> tuple[Tensor, float]:
    """Return an even scan with partial volume but no noise, and its :func:`noise_reference`."""
    shades = tissue_intensities(contrast, rng, jitter)
    image = gaussian_smooth(shades[tissue_classes(labels).int()], [blur] * labels.ndim)
    return image, noise_reference(shades)


def add_rician_noise(image: Tensor, sigma: float, rng: RandomState) -> Tensor:
    """Add noise of s.d. ``sigma`` to the real and imaginary parts, and take the magnitude."""
    if sigma == 0:
        return image
    generator = torch.Generator().manual_seed(int(rng.randint(2**31)))
    real, imaginary = sigma * torch.randn(2, *image.shape, generator=generator).to(image)
    return torch.hypot(image + real, imaginary)


def noise_reference(intensities: Tensor) -> float:
    """Return the brightest of CSF, grey and white matter: what BrainWeb's noise is a share of."""
    return float(intensities[1:4].max())

"""Scans from label maps: a brightness for each tissue, partial volume, and noise."""

from typing import NamedTuple

import torch
from numpy.random import RandomState
from torch import Tensor

from mbfc.errors import require
from mbfc.numerics.smoothing import gaussian_smooth

CONTRASTS = ("t1w", "t2w", "pd", "flair", "random")


class _Tissue(NamedTuple):
    """A tissue's labels in the two schemes, and its rough brightness in T1w, T2w, PD and FLAIR."""

    brainweb_labels: list[int]
    freesurfer_labels: list[int]  # Those from 500 on are SynthSeg's, outside the brain.
    intensities: tuple[float, float, float, float]


_TISSUES = {
    "csf": _Tissue([1], [4, 5, 14, 15, 24, 43, 44, 72, 506, 520], (0.22, 1.00, 1.00, 0.12)),
    "grey": _Tissue([2], [3, 8, 17, 18, 26, 42, 47, 53, 54, 58], (0.62, 0.48, 0.88, 0.80)),
    "white": _Tissue([3], [2, 7, 16, 41, 46, 85, 77, *range(251, 256)], (0.90, 0.34, 0.72, 0.60)),
    "deep grey": _Tissue([], [10, 11, 12, 49, 50, 51], (0.71, 0.43, 0.84, 0.73)),
    "mixed": _Tissue([], [13, 28, 52, 60, 512, 530], (0.82, 0.33, 0.76, 0.61)),
    "fat": _Tissue([4], [], (1.40, 0.60, 0.95, 1.00)),
    "muscle": _Tissue([5], [507, 508], (0.52, 0.20, 0.62, 0.38)),
    "skin": _Tissue([6], [509, 511], (0.75, 0.36, 0.70, 0.58)),
    "skull": _Tissue([7], [515], (0.08, 0.05, 0.08, 0.06)),
    "vessels": _Tissue([8], [30, 62, 502, 514], (0.40, 0.12, 0.25, 0.20)),
    "around fat": _Tissue([9], [], (0.95, 0.42, 0.78, 0.72)),
    "dura": _Tissue([10], [], (0.42, 0.24, 0.48, 0.42)),
    "marrow": _Tissue([11], [516], (0.85, 0.40, 0.66, 0.62)),
}
TISSUES = ("background", *_TISSUES)
BRAIN = ("csf", "grey", "white", "deep grey", "mixed")

_LAST_BRAINWEB_LABEL = 11
_LABEL_COUNT = 2**16


def tissue_classes(labels: Tensor) -> Tensor:
    """Turn a map of BrainWeb's or FreeSurfer's labels into indices of ``TISSUES``.

    A map with no label above 11 is taken for BrainWeb's. A label that the scheme does not list
    counts as deep grey matter.
    """
    require(
        labels.min() >= 0
        and float(labels.max()) < _LABEL_COUNT
        and (labels == labels.long()).all(),
        "a label map holds whole numbers from 0 to 65535. This looks like a scan.",
    )
    is_brainweb = labels.max() <= _LAST_BRAINWEB_LABEL
    class_of_label = torch.full((_LABEL_COUNT,), TISSUES.index("deep grey"), dtype=torch.uint8)
    class_of_label[0] = TISSUES.index("background")
    for name, tissue in _TISSUES.items():
        its_labels = tissue.brainweb_labels if is_brainweb else tissue.freesurfer_labels
        class_of_label[its_labels] = TISSUES.index(name)
    return class_of_label.to(labels.device)[labels.int()]


def check_contrast(contrast: str) -> None:
    """Refuse a name that is not one of ``CONTRASTS``."""
    require(
        contrast in CONTRASTS,
        f"there is no contrast {contrast!r}. Choose from {', '.join(CONTRASTS)}.",
    )


def tissue_intensities(contrast: str, rng: RandomState, jitter: float = 0.0) -> Tensor:
    """Return the brightness of each of ``TISSUES``, varied by the relative s.d. ``jitter``."""
    check_contrast(contrast)
    if contrast == "random":
        intensities = {name: rng.uniform(0.15, 1.0) for name in _TISSUES}
        # In any contrast, these two lie between grey and white matter.
        grey, white = intensities["grey"], intensities["white"]
        intensities["deep grey"] = grey + (white - grey) * rng.uniform(0, 0.6)
        intensities["mixed"] = grey + (white - grey) * rng.uniform(0.3, 1)
    else:
        intensities = {}
        for name, tissue in _TISSUES.items():
            # Tissues outside the brain vary much more from one sequence to the next.
            spread = jitter if name in BRAIN else 3 * jitter
            usual = tissue.intensities[CONTRASTS.index(contrast)]
            intensities[name] = usual * rng.lognormal(0, spread)
    return torch.tensor([0.0, *intensities.values()], dtype=torch.float32)


def render(
    labels: Tensor, contrast: str, rng: RandomState, *, blur: float = 0.5, jitter: float = 0.0
) -> tuple[Tensor, float]:
    """Make a scan with no field and no noise from a label map.

    Args:
        labels: BrainWeb's or FreeSurfer's labels, with two or three axes.
        contrast: One of ``CONTRASTS``.
        rng: The only source of randomness.
        blur: Partial volume, as the s.d. of a Gaussian in voxels.
        jitter: The relative s.d. of each tissue's brightness.

    Returns:
        The scan, and its :func:`noise_reference`.
    """
    intensities = tissue_intensities(contrast, rng, jitter)
    image = gaussian_smooth(intensities[tissue_classes(labels).int()], [blur] * labels.ndim)
    return image, noise_reference(intensities)


def add_rician_noise(image: Tensor, sigma: float, rng: RandomState) -> Tensor:
    """Add noise of s.d. ``sigma`` to the real and imaginary parts, and take the magnitude."""
    if sigma == 0:
        return image
    generator = torch.Generator().manual_seed(int(rng.randint(2**31)))
    real, imaginary = sigma * torch.randn(2, *image.shape, generator=generator).to(image)
    return torch.hypot(image + real, imaginary)


def noise_reference(intensities: Tensor) -> float:
    """Return the brightest of CSF, grey and white matter. BrainWeb gives noise as a share of it."""
    return max(float(intensities[TISSUES.index(name)]) for name in ("csf", "grey", "white"))

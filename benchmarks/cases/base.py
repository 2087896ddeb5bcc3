"""What a case is, and the two kinds of case that most suites use."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor

from mbfc.correction.scans import reference_of
from mbfc.evaluation import field_error
from mbfc.io.geometry import voxel_sizes
from mbfc.io.read_write import read_scan
from mbfc.simulation.fields import random_field
from mbfc.simulation.synthesis import add_rician_noise

STRONG_FIELD = 0.28  # The s.d. of the log of a coil's field that is added to a real scan.

# Takes an (I, J, K) image, its affine and perhaps a mask, and returns the field.
Estimator = Callable[[Tensor, np.ndarray, Tensor | None], Tensor]


@dataclass(frozen=True)
class Case:
    """One image, or pair of images, on which an estimator is scored.

    Attributes:
        subject: The person or object. A subject's cases are averaged before the subjects are.
        name: What tells this case from the subject's others.
        score: Runs an estimator, and returns its scores by the name of the metric.
    """

    subject: str
    name: str
    score: Callable[[Estimator], dict[str, float]]


Suite = Callable[[Path, str], Iterable[Case]]


def read_volume(path: Path) -> tuple[Tensor, np.ndarray]:
    """Return the volume from which a file's field is estimated, and its affine."""
    scan = read_scan(path)
    return torch.from_numpy(reference_of(scan)).contiguous(), scan.grid


def unit_coordinates(shape: Sequence[int]) -> tuple[Tensor, ...]:
    """Return each voxel's position along each axis, from -1 to 1."""
    return torch.meshgrid([torch.linspace(-1, 1, length) for length in shape], indexing="ij")


def scaled_field(pattern: Tensor, region: Tensor, strength: float) -> Tensor:
    """Return a field whose logarithm has the shape of ``pattern``, and that s.d. in ``region``."""
    inside = pattern[region]
    log_field = (pattern - inside.mean()) * strength / inside.std()
    return log_field.clamp(-3, 3).exp()


def simulate_scan(clean: Tensor, field: Tensor, noise: float, rng: RandomState) -> Tensor:
    """Apply a field, add noise of s.d. ``noise``, and scale to a scanner's usual intensities."""
    return 1000 * add_rician_noise(clean * field, noise, rng)


def known_field_case(
    subject: str,
    name: str,
    *,
    metrics: Sequence[str],
    image: Tensor,
    affine: np.ndarray,
    field: Tensor,
    region: Tensor,
) -> Case:
    """Score the error of the estimate in ``region``, in %, and report it under each metric."""

    def score(estimate: Estimator) -> dict[str, float]:
        error = field_error(estimate(image, affine, None), field, region)
        return dict.fromkeys(metrics, 100 * error)

    return Case(subject, name, score)


def added_field_case(
    subject: str,
    name: str,
    *,
    metric: str,
    baseline: Tensor,
    target: Tensor,
    affine: np.ndarray,
    region: Tensor,
    rng: RandomState,
) -> Case:
    """Score two scans that share an unknown field, after adding a coil's field to ``target``.

    The two estimates should differ by the added field alone. The score is the error of their
    ratio in ``region``, in %.
    """
    added = random_field(
        "coil", baseline.shape, rng, strength=STRONG_FIELD, mask=region, spacing=voxel_sizes(affine)
    )

    def score(estimate: Estimator) -> dict[str, float]:
        ratio = estimate(target * added, affine, None) / estimate(baseline, affine, None)
        return {metric: 100 * field_error(ratio, added, region)}

    return Case(subject, name, score)

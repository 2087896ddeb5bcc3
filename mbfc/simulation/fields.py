"""Random multiplicative fields, in 2D and 3D."""

from collections.abc import Sequence
from itertools import product
from math import pi

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor

from mbfc.errors import require
from mbfc.numerics.separable import as_axis, contract
from mbfc.simulation.coils import physical_log_field

# What `strength` means for each kind, and the range from which it is drawn by default.
STRENGTHS = {
    "gaussian": (0.1, 0.3),  # Largest departure from 1 in the field of view.
    "legendre": (0.1, 0.7),  # The field spans 1 ± this in the field of view.
    "brainweb": (0.2, 0.6),  # The level: the field spans 1 ± half of this in the object.
    "coil": (0.1, 0.4),  # Standard deviation of the log field in the object.
    "7t": (0.1, 0.4),  # The same.
    "falloff": (0.05, 0.3),  # The same.
}
_LEGENDRE_DEGREE = 3
_LEGENDRE_WEIGHT = 20  # Each term's weight is uniform within ± this.


def random_field(
    kind: str,
    shape: Sequence[int],
    rng: RandomState,
    *,
    strength: float | Sequence[float] | None = None,
    mask: Tensor | None = None,
    spacing: Sequence[float] | None = None,
) -> Tensor:
    """Draw a field.

    Args:
        kind: A key of ``STRENGTHS``.
        shape: Two or three lengths.
        rng: The only source of randomness.
        strength: A value, or a range to draw it from. See ``STRENGTHS`` for its meaning.
        mask: The object. By default the whole field of view.
        spacing: The voxel size, which gives physical fields their proportions.

    Returns:
        A positive float32 field of that shape, whose values lie around 1.
    """
    amount = rng.uniform(*strength_range(kind, strength))
    if mask is None or not mask.any():
        mask = torch.ones(tuple(shape), dtype=torch.bool)
    if kind == "gaussian":
        length = rng.uniform(10, 50) / 32  # Simkó et al. give it in cells of a 32-cell grid.
        pattern = gaussian_pattern(shape, rng, length)
        pattern = pattern - pattern.mean()
        return 1 + amount * pattern / pattern.abs().max().clamp(min=1e-12)
    if kind == "legendre":
        pattern = _legendre_pattern(shape, rng)
        return 1 + amount * _to_unit_range(pattern, pattern)
    if kind == "brainweb":
        pattern = gaussian_pattern(shape, rng, rng.uniform(0.4, 1.0))
        field = 1 + amount / 2 * _to_unit_range(pattern, pattern[mask])
        darkest_inside = 1 - amount / 2
        return field.clamp(min=darkest_inside / 4)  # Outside the object it could reach 0.
    if kind == "falloff":
        pattern = _falloff_pattern(mask, rng)
    else:
        pattern = physical_log_field(kind, mask, spacing or [1.0] * len(shape), rng)
    inside = pattern[mask]
    log_field = (pattern - inside.mean()) * (amount / inside.std().clamp(min=1e-6))
    return log_field.clamp(-4, 4).exp()


def strength_range(kind: str, strength: float | Sequence[float] | None) -> tuple[float, float]:
    """Check a kind and its strength, and return the strength as a range."""
    require(kind in STRENGTHS, f"there is no field {kind!r}. Choose from {', '.join(STRENGTHS)}.")
    low, high = np.broadcast_to(STRENGTHS[kind] if strength is None else strength, 2)
    limit = 2 if kind == "brainweb" else 1
    require(
        0 <= low <= high < limit,
        f"the strength of a {kind} field must be from 0 to below {limit}, not {strength}.",
    )
    return float(low), float(high)


def log_uniform(rng: RandomState, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def gaussian_pattern(shape: Sequence[int], rng: RandomState, length: float) -> Tensor:
    """Draw a Gaussian random field of unit variance and covariance ``exp(-π/4 (r / length)²)``.

    ``length`` is a fraction of the field of view. The pattern is a sum of Gaussian bumps with
    random heights, on a lattice that reaches beyond the field of view.
    """
    sigma = length / np.sqrt(pi)
    centres = torch.arange(-3 * sigma, 1 + 4 * sigma, sigma)
    heights = torch.from_numpy(rng.standard_normal([len(centres)] * len(shape))).float()
    matrices = []
    for voxels in shape:
        distance = torch.linspace(0, 1, voxels)[:, None] - centres
        bumps = (-0.5 * (distance / sigma) ** 2).exp()
        matrices.append(bumps / bumps.norm(dim=1, keepdim=True))
    return contract(heights, matrices)


def _legendre_pattern(shape: Sequence[int], rng: RandomState) -> Tensor:
    """Add up Legendre polynomials, and sines of the coordinates' products of degree 1 and 2."""
    ndim = len(shape)
    coordinates = [
        torch.linspace(-1, 1, voxels) if voxels > 1 else torch.zeros(1) for voxels in shape
    ]
    total_degree = np.indices([_LEGENDRE_DEGREE + 1] * ndim).sum(0)
    weights = rng.uniform(-_LEGENDRE_WEIGHT, _LEGENDRE_WEIGHT, total_degree.shape)
    weights[total_degree > _LEGENDRE_DEGREE] = 0
    polynomials = [
        torch.from_numpy(np.polynomial.legendre.legvander(coordinate.numpy(), _LEGENDRE_DEGREE))
        for coordinate in coordinates
    ]
    pattern = contract(torch.from_numpy(weights).float(), polynomials)
    for powers in product(range(3), repeat=ndim):
        if sum(powers) in (1, 2):
            term = torch.ones(())
            for axis, power in enumerate(powers):
                if power > 0:
                    term = term * as_axis(coordinates[axis], axis, ndim) ** power
            pattern += rng.uniform(-_LEGENDRE_WEIGHT, _LEGENDRE_WEIGHT) * term.sin()
    return pattern


def _falloff_pattern(mask: Tensor, rng: RandomState) -> Tensor:
    """Draw a plateau that fades beyond a few planes, as a field does where a coil ends."""
    coordinates = [torch.linspace(-1, 1, voxels) for voxels in mask.shape]
    points = torch.stack(torch.meshgrid(coordinates, indexing="ij"), -1)
    pattern = torch.zeros(mask.shape)
    for _ in range(rng.randint(1, 4)):
        direction = torch.from_numpy(rng.standard_normal(mask.ndim)).float()
        height = points @ direction
        height = _to_unit_range(height, height[mask.bool()]).clamp(-3, 3)
        fading_ends = rng.randint(1, 3)
        for sign in (1, -1)[:fading_ends]:
            onset = rng.uniform(0.2, 0.8)
            width = rng.uniform(0.08, 0.25)
            slope = rng.uniform(0.3, 1)
            beyond = (sign * height - onset) / width
            pattern -= slope * torch.logaddexp(beyond, torch.zeros(()))  # A ramp with a soft knee.
    return pattern


def _to_unit_range(pattern: Tensor, reference: Tensor) -> Tensor:
    """Shift and scale a pattern, by what makes ``reference`` run from -1 to 1."""
    low, high = reference.aminmax()
    return (2 * pattern - low - high) / (high - low).clamp(min=1e-12)

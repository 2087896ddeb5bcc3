"""Random multiplicative fields, in 2D and 3D."""

from collections.abc import Sequence
from functools import reduce
from itertools import product
from math import pi, prod

import numpy as np
import torch
from numpy.random import RandomState
from torch import Tensor

from mbfc.errors import require
from mbfc.numerics.separable import contract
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


def random_field(
    kind: str,
    shape: Sequence[int],
    rng: RandomState,
    *,
    strength: float | Sequence[float] | None = None,
    mask: Tensor | None = None,
    spacing: Sequence[float] | None = None,
) -> Tensor:
    """Draw a positive field that is centred on 1.

    Args:
        kind: A key of ``STRENGTHS``.
        shape: Two or three lengths.
        rng: The only source of randomness.
        strength: A value, or a range to draw it from. See ``STRENGTHS`` for its meaning.
        mask: The object. By default the whole field of view.
        spacing: Voxel size, which gives physical fields their proportions.
    """
    low, high = strength_range(kind, strength)
    amount = rng.uniform(low, high)
    if mask is None or not mask.any():
        mask = torch.ones(tuple(shape), dtype=torch.bool)
    if kind == "gaussian":
        pattern = gaussian_pattern(shape, rng, rng.uniform(10, 50) / 32)
        pattern = pattern - pattern.mean()
        return 1 + amount * pattern / pattern.abs().max().clamp(min=1e-12)
    if kind == "legendre":
        pattern = _legendre_pattern(shape, rng)
        return 1 + amount * _spanning(pattern, pattern)
    if kind == "brainweb":
        pattern = gaussian_pattern(shape, rng, rng.uniform(0.4, 1.0))
        return (1 + amount / 2 * _spanning(pattern, pattern[mask])).clamp(min=(1 - amount / 2) / 4)
    if kind == "falloff":
        pattern = _falloff_pattern(mask, rng)
    else:
        pattern = physical_log_field(kind, mask, spacing or [1.0] * len(shape), rng)
    inside = pattern[mask]
    return ((pattern - inside.mean()) * (amount / inside.std().clamp(min=1e-6))).clamp(-4, 4).exp()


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

    ``length`` is a fraction of the field of view.
    """
    sigma = length / np.sqrt(pi)
    nodes = torch.arange(-3 * sigma, 1 + 4 * sigma, sigma)
    roots = [
        (-0.5 * ((torch.linspace(0, 1, n)[:, None] - nodes) / sigma) ** 2).exp() for n in shape
    ]
    noise = torch.from_numpy(rng.standard_normal([len(nodes)] * len(shape))).float()
    return contract(noise, [root / root.norm(dim=1, keepdim=True) for root in roots])


def _legendre_pattern(shape: Sequence[int], rng: RandomState) -> Tensor:
    axes = [torch.linspace(-1, 1, n) if n > 1 else torch.zeros(1) for n in shape]
    degrees = reduce(np.add.outer, [np.arange(4)] * len(shape))
    weights = torch.from_numpy(rng.uniform(-20, 20, degrees.shape) * (degrees <= 3)).float()
    bases = [torch.from_numpy(np.polynomial.legendre.legvander(x.numpy(), 3)) for x in axes]
    pattern = contract(weights, bases)
    spread = [x.view(-1, *[1] * (len(shape) - 1 - axis)) for axis, x in enumerate(axes)]
    for powers in product(range(3), repeat=len(shape)):
        if 1 <= sum(powers) <= 2:
            term = prod(x**p for x, p in zip(spread, powers, strict=True) if p)
            pattern += rng.uniform(-20, 20) * torch.as_tensor(term).sin()
    return pattern


def _falloff_pattern(mask: Tensor, rng: RandomState) -> Tensor:
    """A plateau that fades beyond a few planes through the object, as it does where a coil ends."""
    axes = [torch.linspace(-1, 1, n) for n in mask.shape]
    points, pattern = torch.stack(torch.meshgrid(axes, indexing="ij"), -1), torch.zeros(mask.shape)
    for _ in range(rng.randint(1, 4)):
        along = points @ torch.from_numpy(rng.standard_normal(mask.ndim)).float()
        along = _spanning(along, along[mask.bool()]).clamp(-3, 3)
        for side in (1, -1)[: rng.randint(1, 3)]:
            beyond = (side * along - rng.uniform(0.2, 0.8)) / rng.uniform(0.08, 0.25)
            pattern -= rng.uniform(0.3, 1) * torch.logaddexp(beyond, torch.zeros(()))
    return pattern


def _spanning(pattern: Tensor, reference: Tensor) -> Tensor:
    """Shift and scale so that ``reference`` runs from -1 to 1."""
    low, high = reference.aminmax()
    return (2 * pattern - low - high) / (high - low).clamp(min=1e-12)

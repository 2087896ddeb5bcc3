"""Smoothing of fields. Every function acts on the last ``len(sigma)`` or on all axes."""

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from mbfc.backend.arrays import Array, cast_like, namespace, to_float64
from mbfc.errors import require
from mbfc.numerics.separable import contract
from mbfc.numerics.spline import basis_products, normal_matrix, spline_basis


@lru_cache(maxsize=64)
def _gaussian_matrix(length: int, sigma: float, radius: int | None) -> np.ndarray:
    radius = int(4 * sigma + 0.5) if radius is None else radius
    taps = np.arange(-radius, radius + 1)
    kernel = np.exp(-0.5 * (taps / max(sigma, 1e-6)) ** 2)
    rows = np.arange(length)[:, None]
    folded = (rows + taps) % (2 * length)
    places = rows * length + np.minimum(folded, 2 * length - 1 - folded)
    shares = np.tile(kernel / kernel.sum(), length)
    return np.bincount(places.ravel(), shares, length**2).reshape(length, length)


def gaussian_smooth(values: Array, sigma: Sequence[float], radius: int | None = None) -> Array:
    """Blur with mirrored edges, as SciPy does. Padding with zeros would darken a field's rim."""
    lengths = values.shape[-len(sigma) :]
    return contract(
        values, [_gaussian_matrix(n, s, radius) for n, s in zip(lengths, sigma, strict=True)]
    )


def weighted_smooth(values: Array, weights: Array, sigma: Sequence[float]) -> Array:
    """Blur ``values`` where ``weights`` trusts them, and carry them smoothly over the rest."""
    pair = namespace(values).stack([values * weights, weights])
    total = gaussian_smooth(pair, sigma) + 1e-3 * gaussian_smooth(pair, [3 * s for s in sigma])
    everywhere = 1e-5 * pair.reshape(2, -1).mean(1)
    return (total[0] + everywhere[0]) / (total[1] + everywhere[1]).clip(min=1e-30)


def spline_smooth(values: Array, spans: int) -> Array:
    """Replace ``values`` by their least-squares cubic spline with ``spans`` spans per axis."""
    bases = [spline_basis(np.linspace(0, spans, n), spans) for n in values.shape]
    return contract(values, [basis @ np.linalg.pinv(basis) for basis in bases])


class WeightedSpline:
    """The same with weights, for volumes of one ``shape``.

    A penalty on bending, of relative size ``stiffness``, carries it where the weights are 0.
    """

    def __init__(self, shape: Sequence[int], spans: int, stiffness: float = 1e-3) -> None:
        self.bases = [
            spline_basis(np.linspace(0, spans, n), spans) if n > 1 else np.ones((1, 1))
            for n in shape
        ]
        self.products = [basis_products(basis) for basis in self.bases]
        self.counts = [basis.shape[1] for basis in self.bases]
        eyes, terms = [np.eye(count) for count in self.counts], []
        for axis, eye in enumerate(eyes):
            bends = np.diff(eye, 2, axis=0)
            along = bends.T @ bends + 1e-4 * eye
            factors: list[Array] = [*eyes[:axis], along, *eyes[axis + 1 :]]
            terms.append(reduce(np.kron, factors))
        self.penalty = stiffness * np.sum(terms, 0)

    def __call__(self, volume: Array, weights: Array) -> Array:
        normal = normal_matrix(contract(weights, self.products), self.counts)
        normal = normal + normal.diagonal().mean() * cast_like(self.penalty, normal)
        level = (weights * volume).sum() / weights.sum()
        right = contract(weights * (volume - level), [basis.T for basis in self.bases])
        solved = namespace(normal).linalg.solve(normal, to_float64(right.reshape(-1)))
        return level + contract(cast_like(solved.reshape(self.counts), volume), self.bases)


def check_smoothing(mode: str) -> None:
    """Refuse a mode that :func:`smooth_log_field` does not have."""
    require(
        mode in ("gaussian", "bspline", "none"),
        f"smoothing must be gaussian, bspline or none, not {mode!r}.",
    )


def smooth_log_field(
    log_field: Array, mode: str, *, sigma: float = 3.0, radius: int | None = 9, spans: int = 16
) -> Array:
    """Smooth as DeepN4 does. Its Gaussian acts on the field itself, not on the logarithm."""
    check_smoothing(mode)
    if mode == "gaussian":
        xp = namespace(log_field)
        return xp.log(gaussian_smooth(xp.exp(log_field), [sigma] * log_field.ndim, radius))
    return spline_smooth(log_field, spans) if mode == "bspline" else log_field

"""Smoothing of fields, with a Gaussian or with a spline."""

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from mbfc.backend.arrays import Array, cast_like, namespace, to_float64
from mbfc.errors import require
from mbfc.numerics.separable import contract
from mbfc.numerics.spline import basis_products, normal_matrix, spline_basis


@lru_cache(maxsize=64)
def _gaussian_matrix(length: int, sigma: float, radius: int | None) -> np.ndarray:
    """Return the ``(length, length)`` matrix that blurs a line whose ends are mirrored."""
    if radius is None:
        radius = int(4 * sigma + 0.5)
    offsets = np.arange(-radius, radius + 1)
    kernel = np.exp(-0.5 * (offsets / max(sigma, 1e-6)) ** 2)
    rows = np.arange(length)[:, None]
    wrapped = (rows + offsets) % (2 * length)  # A line and its mirror image repeat for ever.
    columns = np.minimum(wrapped, 2 * length - 1 - wrapped)
    flat_index = (rows * length + columns).ravel()
    entries = np.tile(kernel / kernel.sum(), length)
    return np.bincount(flat_index, entries, length**2).reshape(length, length)


def gaussian_smooth(values: Array, sigma: Sequence[float], radius: int | None = None) -> Array:
    """Blur the last ``len(sigma)`` axes. ``sigma`` and the cut-off ``radius`` are in voxels.

    The edges are mirrored, as in SciPy. Padding with zeros would darken a field's rim.
    """
    lengths = values.shape[-len(sigma) :]
    matrices = [
        _gaussian_matrix(length, width, radius)
        for length, width in zip(lengths, sigma, strict=True)
    ]
    return contract(values, matrices)


def weighted_smooth(values: Array, weights: Array, sigma: Sequence[float]) -> Array:
    """Blur ``values`` where they have weight, and carry them smoothly over the rest.

    Where the blur does not reach, one that is three times as wide takes over, and beyond that the
    weighted mean of everything.
    """
    pair = namespace(values).stack([values * weights, weights])
    wide_sigma = [3 * width for width in sigma]
    blurred = gaussian_smooth(pair, sigma) + 1e-3 * gaussian_smooth(pair, wide_sigma)
    overall = 1e-5 * pair.reshape(2, -1).mean(1)
    weighted_sum = blurred[0] + overall[0]
    total_weight = blurred[1] + overall[1]
    return weighted_sum / total_weight.clip(min=1e-30)


def _even_basis(length: int, spans: int) -> np.ndarray:
    """Return the cubic basis of a spline that runs from the first voxel to the last."""
    return spline_basis(np.linspace(0, spans, length), spans)


def spline_smooth(values: Array, spans: int) -> Array:
    """Replace ``values`` by their least-squares cubic spline with ``spans`` spans per axis."""
    bases = [_even_basis(length, spans) for length in values.shape]
    return contract(values, [basis @ np.linalg.pinv(basis) for basis in bases])


class WeightedSpline:
    """Fits cubic splines to volumes of one shape, by weighted least squares.

    Args:
        shape: Three lengths. The spline is constant along an axis of length 1.
        spans: Spans per axis.
        stiffness: The penalty on bending, relative to the data's weight. It carries the spline
            over places whose weight is 0.
    """

    def __init__(self, shape: Sequence[int], spans: int, stiffness: float = 1e-3) -> None:
        self.bases = [
            _even_basis(length, spans) if length > 1 else np.ones((1, 1)) for length in shape
        ]
        self.products = [basis_products(basis) for basis in self.bases]
        self.counts = [basis.shape[1] for basis in self.bases]  # Control points along each axis.
        self.penalty = stiffness * _bending_penalty(self.counts)

    def __call__(self, volume: Array, weights: Array) -> Array:
        """Return the fitted spline at every voxel. Both arguments have the spline's shape."""
        normal = normal_matrix(contract(weights, self.products), self.counts)
        normal = normal + normal.diagonal().mean() * cast_like(self.penalty, normal)
        mean = (weights * volume).sum() / weights.sum()  # The penalty must not shrink this.
        right_side = contract(weights * (volume - mean), [basis.T for basis in self.bases])
        solution = namespace(normal).linalg.solve(normal, to_float64(right_side.reshape(-1)))
        control_points = cast_like(solution.reshape(self.counts), volume)
        return contract(mean + control_points, self.bases)  # The basis functions sum to 1.


def _bending_penalty(counts: Sequence[int]) -> np.ndarray:
    """Return the matrix that sums the control points' squared second differences."""
    identities = [np.eye(count) for count in counts]
    terms = []
    for axis, identity in enumerate(identities):
        second_differences = np.diff(identity, 2, axis=0)
        factors: list[Array] = list(identities)
        # The small ridge keeps the system solvable when the data cannot fix a slope.
        factors[axis] = second_differences.T @ second_differences + 1e-4 * identity
        terms.append(reduce(np.kron, factors))
    return np.sum(terms, 0)


def check_smoothing(mode: str) -> None:
    """Refuse a mode that :func:`smooth_log_field` does not have."""
    require(
        mode in ("gaussian", "bspline", "none"),
        f"smoothing must be gaussian, bspline or none, not {mode!r}.",
    )


def smooth_log_field(
    log_field: Array, mode: str, *, sigma: float = 3.0, radius: int | None = 9, spans: int = 16
) -> Array:
    """Smooth all axes as DeepN4 does. Its Gaussian acts on the field, and not on the logarithm."""
    check_smoothing(mode)
    if mode == "gaussian":
        xp = namespace(log_field)
        return xp.log(gaussian_smooth(xp.exp(log_field), [sigma] * log_field.ndim, radius))
    if mode == "bspline":
        return spline_smooth(log_field, spans)
    return log_field

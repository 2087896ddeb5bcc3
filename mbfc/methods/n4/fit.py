"""N4's loop, on a grid of samples whose place in the spline's domain the caller chooses.

Each iteration sharpens the histogram of the corrected log image, fits a B-spline to what that
changed, and adds the spline to the log field. Each level has twice the spans of the one before.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf, prod

import numpy as np

from mbfc.backend.arrays import Array, cast_like, lookup, namespace, to_device_of, to_numpy
from mbfc.errors import require
from mbfc.methods.n4.convergence import has_converged
from mbfc.methods.n4.sharpen import Sharpener
from mbfc.numerics.separable import Separable, contract
from mbfc.numerics.spline import refinement, spline_basis

_MAX_CONTROL_POINTS = 50_000_000
_LEAST_SUPPORT = 1.19e-8  # ITK leaves a control point alone if less weight than this reaches it.


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The parameters of ITK's filter, with the defaults of the ANTs command.

    Args:
        iterations: Iterations at each level. The mesh halves from one level to the next.
        convergence: A level ends when the field's change varies by less than this.
        spline_order: Degree of the B-spline.
        fwhm: Width of the blur that the field is assumed to add to the log histogram.
        wiener_noise: Noise term of the filter that removes that blur.
        bins: Bins of the histogram.
    """

    iterations: Sequence[int] = (50, 50, 50, 50)
    convergence: float = 0.0
    spline_order: int = 3
    fwhm: float = 0.15
    wiener_noise: float = 0.01
    bins: int = 200

    def __post_init__(self) -> None:
        require(
            1 <= len(self.iterations) <= 16 and min(self.iterations) >= 0,
            f"iterations needs a count of 0 or more for each of 1 to 16 levels, "
            f"but is {list(self.iterations)}.",
        )
        require(self.convergence >= 0, f"convergence must be 0 or more, not {self.convergence}.")
        require(
            1 <= self.spline_order <= 10, f"spline_order must be 1 to 10, not {self.spline_order}."
        )
        require(0 < self.fwhm < inf, f"fwhm must be above 0, not {self.fwhm}.")
        require(self.wiener_noise > 0, f"wiener_noise must be above 0, not {self.wiener_noise}.")
        require(2 <= self.bins <= 65536, f"bins must be 2 to 65536, not {self.bins}.")


@dataclass(frozen=True)
class Spline:
    """A log field, as the ``lattice`` of a B-spline's control points."""

    lattice: Array
    order: int

    @property
    def spans(self) -> list[int]:
        """The number of spans along each axis."""
        return [control_points - self.order for control_points in self.lattice.shape]

    def bases(self, positions: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return each axis's basis, at positions that run from 0 to 1 over the domain."""
        return [
            spline_basis(axis_positions * spans, spans, self.order)
            for axis_positions, spans in zip(positions, self.spans, strict=True)
        ]

    def at(self, positions: Sequence[np.ndarray]) -> Separable:
        """Return the log field on the grid of the given positions."""
        return Separable(self.lattice, self.bases(positions))

    def refined(self) -> "Spline":
        """Return the same log field on twice as many spans."""
        matrices = [refinement(spans, self.order) for spans in self.spans]
        return Spline(contract(self.lattice, matrices), self.order)


class _FittedSamples:
    """The samples that have weight. It moves values between their vector and the whole grid."""

    def __init__(self, log_image: Array, weights: Array) -> None:
        self.shape = weights.shape
        self.flat_image = log_image.reshape(-1)
        self.indices = to_device_of(np.flatnonzero(to_numpy(weights) > 0), log_image)
        self.fill_the_grid = len(self.indices) == prod(self.shape)

    def gather(self, grid: Array) -> Array:
        """Return a grid's values at these samples, as a vector."""
        flat = grid.reshape(-1)
        return flat if self.fill_the_grid else lookup(flat, self.indices)

    def scatter(self, vector: Array) -> Array:
        """Return a grid that has these values at the samples, and 0 elsewhere."""
        if self.fill_the_grid:
            return vector.reshape(self.shape)
        grid = namespace(self.flat_image).zeros_like(self.flat_image)
        grid[self.indices] = vector
        return grid.reshape(self.shape)


class _Approximation:
    """One pass of Lee, Wolberg and Shin's B-spline approximation, which is what ITK fits with.

    Each sample proposes ``b * value / sum(b²)`` for a control point that it reaches with the basis
    weight ``b``. The control point takes the mean of its proposals, weighted by ``weight * b²``.
    On a grid, both sums split into one matrix product per axis.
    """

    def __init__(self, bases: Sequence[np.ndarray], weights: Array, like: Array) -> None:
        self.proposal_matrices = [
            cast_like((basis**3 / (basis**2).sum(1, keepdims=True)).T, like) for basis in bases
        ]
        support = contract(weights, [(basis**2).T for basis in bases])
        self.inverse_support = 1 / namespace(like).where(support <= _LEAST_SUPPORT, inf, support)

    def control_points(self, weighted_values: Array) -> Array:
        """Return the control points for a grid of values, each already times its weight."""
        return contract(weighted_values, self.proposal_matrices) * self.inverse_support


def fit_spline(
    log_image: Array,
    weights: Array,
    positions: Sequence[np.ndarray],
    spans: Sequence[int],
    settings: Settings,
    *,
    itk_accidents: bool,
    on_level: Callable[[int, int], None] | None = None,
) -> Spline:
    """Run N4 on the samples whose weight is above 0.

    Args:
        log_image: The grid of samples. The axis that ITK scans fastest comes last.
        weights: How much each sample counts in the spline's fit, in the same shape.
        positions: For each axis, where the samples lie in the spline's domain, from 0 to 1.
        spans: Spans along each axis at the first level.
        settings: The filter's parameters.
        itk_accidents: Reproduce the rounding accidents of ITK 5.4.
        on_level: Called with each level's number, from 1, and the iterations that it ran.

    Returns:
        The log field, on the mesh of the last level.
    """
    order = settings.spline_order
    _check_finest_mesh(spans, settings)
    samples = _FittedSamples(log_image, weights)
    log_intensities = samples.gather(log_image)
    sample_weights = samples.gather(weights)
    is_weighted = not bool((sample_weights == 1).all())
    sharpener = Sharpener(
        bins=settings.bins,
        fwhm=settings.fwhm,
        wiener_noise=settings.wiener_noise,
        itk_accidents=itk_accidents,
    )
    first_lattice = np.zeros([count + order for count in spans])
    spline = Spline(cast_like(first_lattice, log_intensities), order)
    log_field = namespace(log_image).zeros_like(log_intensities)

    for level, max_iterations in enumerate(settings.iterations, start=1):
        if level > 1:
            spline = spline.refined()
        exact_bases = spline.bases(positions)
        approximation = _Approximation(exact_bases, samples.scatter(sample_weights), log_field)
        bases = [cast_like(basis, log_field) for basis in exact_bases]
        lattice = spline.lattice
        iterations, converged = 0, False
        while iterations < max_iterations and not converged:
            iterations += 1
            residual = sharpener.residual(log_intensities - log_field)
            if is_weighted:
                residual = residual * sample_weights
            lattice = lattice + approximation.control_points(samples.scatter(residual))
            previous_log_field = log_field
            log_field = samples.gather(contract(lattice, bases))
            if settings.convergence > 0:
                change = to_numpy(previous_log_field - log_field)
                converged = has_converged(change, settings.convergence, itk_accidents=itk_accidents)
        spline = Spline(lattice, order)
        if on_level:
            on_level(level, iterations)
    return spline


def _check_finest_mesh(spans: Sequence[int], settings: Settings) -> None:
    """Refuse settings whose last level would exhaust the memory."""
    refinements = len(settings.iterations) - 1
    finest = [count * 2**refinements + settings.spline_order for count in spans]
    require(
        prod(finest) <= _MAX_CONTROL_POINTS,
        f"the finest mesh would have {finest} control points. Use fewer levels or a wider mesh.",
    )

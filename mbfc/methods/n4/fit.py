"""N4's loop, on samples whose place in the spline's domain the caller chooses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf, prod

import numpy as np

from mbfc.backend.arrays import Array, cast_like, namespace, to_device_of, to_numpy
from mbfc.errors import require
from mbfc.methods.n4.convergence import has_converged
from mbfc.methods.n4.sharpen import Sharpener
from mbfc.numerics.separable import Separable, contract
from mbfc.numerics.spline import refinement, spline_basis

_MAX_COEFFICIENTS = 50_000_000
_LEAST_SUPPORT = 1.19e-8  # ITK leaves a coefficient alone when less weight than this reaches it.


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
    """A log field as a lattice of B-spline coefficients."""

    lattice: Array
    order: int

    def bases(self, positions: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return each axis's basis at positions that run from 0 to 1 over the domain."""
        spans = [count - self.order for count in self.lattice.shape]
        return [spline_basis(p * s, s, self.order) for p, s in zip(positions, spans, strict=True)]

    def at(self, positions: Sequence[np.ndarray]) -> Separable:
        """Return the field on the grid of the given positions."""
        return Separable(self.lattice, self.bases(positions))

    def refined(self) -> "Spline":
        """Return the same field on twice as many spans."""
        steps = [refinement(count - self.order, self.order) for count in self.lattice.shape]
        return Spline(contract(self.lattice, steps), self.order)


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
    """Run N4 on the samples with a weight above 0.

    Args:
        log_image: The samples, with the axis that ITK scans fastest last.
        weights: Their confidence.
        positions: Per axis, where the samples lie in the domain, from 0 to 1.
        spans: Spans per axis at the first level.
        settings: The filter's parameters.
        itk_accidents: Reproduce the rounding accidents of ITK 5.4.
        on_level: Called with each level's number and the iterations that it ran.
    """
    order, levels = settings.spline_order, len(settings.iterations)
    finest = [s * 2 ** (levels - 1) + order for s in spans]
    require(
        prod(finest) <= _MAX_COEFFICIENTS,
        f"the finest mesh would have {finest} control points. Use fewer levels or a wider mesh.",
    )
    xp, count = namespace(log_image), prod(weights.shape)
    included = to_device_of(np.flatnonzero(to_numpy(weights) > 0), log_image)
    everything = len(included) == count

    def pick(dense: Array) -> Array:
        return dense.reshape(-1) if everything else dense.take(included)

    def spread(picked: Array) -> Array:
        if everything:
            return picked.reshape(weights.shape)
        dense = xp.zeros_like(log_image.reshape(-1))
        dense[included] = picked
        return dense.reshape(weights.shape)

    samples, confidence = pick(log_image), pick(weights)
    uniform = bool((confidence == 1).all())
    sharpener = Sharpener(settings.bins, settings.fwhm, settings.wiener_noise, itk_accidents)
    spline = Spline(cast_like(np.zeros([s + order for s in spans]), samples), order)
    log_field = xp.zeros_like(samples)
    for level, limit in enumerate(settings.iterations):
        spline = spline.refined() if level else spline
        # One pass of Lee, Wolberg and Shin's approximation, which on a grid splits by axis.
        exact = spline.bases(positions)
        bases = [cast_like(b, samples) for b in exact]
        pull = [cast_like((b**3 / (b**2).sum(1, keepdims=True)).T, samples) for b in exact]
        support = contract(spread(confidence), [(b**2).T for b in exact])
        gain = 1 / xp.where(support <= _LEAST_SUPPORT, inf, support)
        lattice, done = spline.lattice, 0
        while done < limit:
            done += 1
            residual = sharpener.residual(samples - log_field)
            residual = residual if uniform else residual * confidence
            lattice = lattice + contract(spread(residual), pull) * gain
            previous, log_field = log_field, pick(contract(lattice, bases))
            if settings.convergence and has_converged(
                to_numpy(previous - log_field), settings.convergence, itk_accidents
            ):
                break
        spline = Spline(lattice, order)
        if on_level:
            on_level(level + 1, done)
    return spline

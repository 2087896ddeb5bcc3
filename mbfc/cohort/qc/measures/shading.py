"""Smooth shading, as the polynomial that best explains the slopes within tissues."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from mbfc.cohort.qc.measures.blocks import Blocks
from mbfc.cohort.qc.measures.slopes import Slopes

_SHADING_DEGREE = 2
_SMOOTH_FIELD_DEGREE = 3
_REWEIGHTINGS = 4
_OUTLYING_MISFIT = 1.5  # A slope that misses by this many mean misfits has half its weight.
_RIDGE = 1e-6  # Settles the terms along an axis that is too short to determine them.


@dataclass(frozen=True)
class Polynomial:
    """A polynomial in space, on the blocks.

    Attributes:
        values: Of ``blocks.shape``.
        slopes: Its derivatives along the three axes, as ``(3, *blocks.shape)``.
    """

    values: np.ndarray
    slopes: np.ndarray


def shading(slopes: Slopes, coverage: np.ndarray, blocks: Blocks) -> float:
    """Return the s.d. over the foreground of the smooth log shading that has these slopes.

    ``coverage`` is the share of each block that lies in the foreground.
    """
    in_foreground = Slopes(slopes.values, slopes.agreement * coverage)
    return _weighted_sd(smooth_shading(in_foreground, blocks).values, coverage)


def smooth_shading(slopes: Slopes, blocks: Blocks) -> Polynomial:
    """Fit a quadratic log shading to the slopes, with little weight on those that disagree."""
    terms, term_slopes = _monomials(blocks, _SHADING_DEGREE)
    design = term_slopes.reshape(len(terms), -1)
    observed = slopes.values.ravel()
    trust = slopes.agreement.ravel().astype(np.float64) ** 2
    weights = trust
    for _ in range(_REWEIGHTINGS):
        coefficients = _least_squares(design, observed, weights)
        misfit = np.abs(observed - coefficients @ design)
        mean_misfit = (trust @ misfit + 1e-12) / (trust.sum() + 1e-12)
        weights = trust / (1 + (misfit / (_OUTLYING_MISFIT * mean_misfit)) ** 2)
    return Polynomial(
        np.tensordot(coefficients, terms, 1), np.tensordot(coefficients, term_slopes, 1)
    )


def field_roughness(field: np.ndarray, foreground: np.ndarray, blocks: Blocks) -> float:
    """Return the s.d. of what a cubic polynomial leaves of the log field in the foreground.

    ``field`` and ``foreground`` are samples, as ``blocks.sample`` gives them.
    """
    coverage = blocks.means(foreground)
    log_field = blocks.means(np.log(field) * foreground) / coverage.clip(min=1e-9)
    weights = coverage**2  # The samples of a block that is half empty lie off its centre.
    terms, _ = _monomials(blocks, _SMOOTH_FIELD_DEGREE)
    coefficients = _least_squares(terms.reshape(len(terms), -1), log_field.ravel(), weights.ravel())
    return _weighted_sd(log_field - np.tensordot(coefficients, terms, 1), weights)


def _monomials(blocks: Blocks, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return all ``x**i * y**j * z**k`` up to a total degree, and their derivatives.

    The shapes are ``(terms, *blocks.shape)`` and ``(terms, 3, *blocks.shape)``.
    """
    x, y, z = np.meshgrid(*map(blocks.positions, range(3)), indexing="ij", sparse=True)

    def monomial(i: int, j: int, k: int) -> np.ndarray:
        return x ** max(i, 0) * y ** max(j, 0) * z ** max(k, 0)

    terms, derivatives = [], []
    for i, j, k in product(range(degree + 1), repeat=3):
        if i + j + k <= degree:
            terms.append(monomial(i, j, k))
            derivatives.append(
                [i * monomial(i - 1, j, k), j * monomial(i, j - 1, k), k * monomial(i, j, k - 1)]
            )
    return np.array(terms), np.array(derivatives)


def _least_squares(design: np.ndarray, observed: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the coefficients of the ``(terms, observations)`` design that fit best."""
    weighted = design * weights
    normal_matrix = weighted @ design.T + _RIDGE * np.eye(len(design))
    return np.linalg.solve(normal_matrix, weighted @ observed)


def _weighted_sd(values: np.ndarray, weights: np.ndarray) -> float:
    if not weights.any():
        return 0.0
    mean = np.average(values, weights=weights)
    return float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))

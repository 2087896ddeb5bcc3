"""Uniform B-splines, one axis at a time.

A spline of some ``order`` on ``spans`` spans has ``spans + order`` control points. As in ITK, the
order is the degree: 3 is cubic.
"""

from collections.abc import Sequence
from math import comb, prod

import numpy as np

from mbfc.backend.arrays import Array, namespace, to_device_of, to_float64, to_numpy


def spline_basis(positions: Array, spans: int, order: int = 3) -> Array:
    """Return the weight of each control point at each position.

    Args:
        positions: A vector of places from 0 to ``spans``. Those outside are moved to the ends.
        spans: The number of spans. The knots are neither clamped nor periodic.
        order: The degree.

    Returns:
        A float64 matrix of ``(len(positions), spans + order)``, whose rows sum to 1.
    """
    places = to_numpy(positions).astype(np.float64).clip(0, spans)
    span = np.minimum(np.floor(places), spans - 1)
    within_span = (places - span)[:, None]
    # Cox and de Boor's recursion, on only the order + 1 functions that are not 0 in this span.
    weights = np.ones_like(within_span)
    zero = np.zeros_like(within_span)
    for degree in range(1, order + 1):
        rising = (within_span + degree - 1 - np.arange(degree)) / degree
        weights = np.hstack([zero, weights * rising]) + np.hstack([weights * (1 - rising), zero])
    basis = np.zeros((len(places), spans + order))
    columns = span.astype(int)[:, None] + np.arange(order + 1)
    np.put_along_axis(basis, columns, weights, 1)
    return to_device_of(basis, positions)


def refinement(spans: int, order: int) -> np.ndarray:
    """Return the matrix that gives the control points of the same spline on twice the spans.

    Each basis function is a sum of ``order + 2`` functions of half its width, with binomial
    weights. The matrix is ``(2 * spans + order, spans + order)``.
    """
    matrix = np.zeros((2 * spans + order, spans + order))
    for fine, coarse in np.ndindex(matrix.shape):
        term = fine + order - 2 * coarse
        if term >= 0:
            matrix[fine, coarse] = comb(order + 1, term)
    return matrix / 2**order


def basis_products(basis: Array) -> Array:
    """Multiply each pair of an ``(n, k)`` basis's functions, giving ``(k * k, n)``.

    Contracting a volume of weights with these gives the terms of the normal equations.
    """
    return (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1).T


def normal_matrix(products: Array, counts: Sequence[int]) -> Array:
    """Arrange a volume that was contracted with :func:`basis_products` as a float64 matrix.

    With ``counts`` of ``(a, b, c)`` control points, ``products`` is ``(a * a, b * b, c * c)`` and
    the matrix is ``(a * b * c, a * b * c)``.
    """
    a, b, c = counts
    paired = products.reshape(a, a, b, b, c, c)
    rows_then_columns = namespace(paired).permute_dims(paired, (0, 2, 4, 1, 3, 5))
    return to_float64(rows_then_columns.reshape(prod(counts), -1))

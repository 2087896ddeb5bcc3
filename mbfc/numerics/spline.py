"""Uniform B-splines, one axis at a time."""

from collections.abc import Sequence
from math import comb, prod

import numpy as np

from mbfc.backend.arrays import Array, namespace, to_device_of, to_float64, to_numpy


def spline_basis(positions: Array, spans: int, order: int = 3) -> Array:
    """Return the float64 ``(len(positions), spans + order)`` basis at positions in ``[0, spans]``.

    ``order`` is the degree, as in ITK. Knots are neither clamped nor periodic.
    """
    places = to_numpy(positions).astype(np.float64).clip(0, spans)
    span = np.minimum(np.floor(places), spans - 1)
    t = (places - span)[:, None]
    local, pad = np.ones_like(t), np.zeros_like(t)
    for degree in range(1, order + 1):  # Cox and de Boor's recursion on the non-zero pieces.
        rising = (t + degree - 1 - np.arange(degree)) / degree
        local = np.hstack([pad, local * rising]) + np.hstack([local * (1 - rising), pad])
    basis = np.zeros((len(t), spans + order))
    np.put_along_axis(basis, span.astype(int)[:, None] + np.arange(order + 1), local, 1)
    return to_device_of(basis, positions)


def refinement(spans: int, order: int) -> np.ndarray:
    """Return the matrix that describes the same spline on twice as many spans."""
    counts = [
        [
            comb(order + 1, m + order - 2 * j) if m + order >= 2 * j else 0
            for j in range(spans + order)
        ]
        for m in range(2 * spans + order)
    ]
    return np.array(counts) / 2**order


def basis_products(basis: Array) -> Array:
    """Turn an ``(n, k)`` basis into the ``(k * k, n)`` products that build normal equations."""
    return (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1).T


def normal_matrix(products: Array, counts: Sequence[int]) -> Array:
    """Arrange a volume that was contracted with :func:`basis_products` as a float64 matrix."""
    split = products.reshape([k for k in counts for _ in range(2)])
    return to_float64(
        namespace(split).permute_dims(split, (0, 2, 4, 1, 3, 5)).reshape(prod(counts), -1)
    )

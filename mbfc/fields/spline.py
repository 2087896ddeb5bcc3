"""Uniform B-splines, one axis at a time."""

from collections.abc import Sequence
from math import comb, prod

import torch
from torch import Tensor


def spline_basis(positions: Tensor, spans: int, order: int = 3) -> Tensor:
    """Return the ``(len(positions), spans + order)`` basis at positions in ``[0, spans]``.

    ``order`` is the degree, as in ITK. Knots are neither clamped nor periodic.
    """
    positions = positions.double().clamp(0, spans)
    span = positions.floor().clamp(max=spans - 1)
    t = (positions - span)[:, None]
    local = torch.ones_like(t)
    for degree in range(1, order + 1):  # Cox and de Boor's recursion on the non-zero pieces.
        j = torch.arange(degree, dtype=t.dtype, device=t.device)
        rising = (t + degree - 1 - j) / degree
        pad = torch.zeros_like(t)
        local = torch.cat([pad, local * rising], 1) + torch.cat([local * (1 - rising), pad], 1)
    columns = span.long()[:, None] + torch.arange(order + 1, device=t.device)
    return t.new_zeros(len(t), spans + order).scatter(1, columns, local)


def refinement(spans: int, order: int) -> Tensor:
    """Return the matrix that describes the same spline on twice as many spans."""
    return torch.tensor(
        [
            [
                comb(order + 1, m + order - 2 * j) if m + order >= 2 * j else 0
                for j in range(spans + order)
            ]
            for m in range(2 * spans + order)
        ],
        dtype=torch.float64,
    ).div(2**order)


def basis_products(basis: Tensor) -> Tensor:
    """Turn an ``(n, k)`` basis into the ``(k * k, n)`` products that build normal equations."""
    return (basis[:, :, None] * basis[:, None, :]).flatten(1).T


def normal_matrix(products: Tensor, counts: Sequence[int]) -> Tensor:
    """Arrange a volume that was contracted with :func:`basis_products` as a float64 matrix."""
    split = products.cpu().view([k for k in counts for _ in range(2)]).permute(0, 2, 4, 1, 3, 5)
    return split.to(torch.float64, memory_format=torch.contiguous_format).view(prod(counts), -1)

"""Smoothing of fields. Every function acts on the last ``len(sigma)`` or on all axes."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from mbfc.errors import require
from mbfc.fields.separable import contract
from mbfc.fields.spline import basis_products, normal_matrix, spline_basis


def _gaussian_matrix(length: int, sigma: float, radius: int | None) -> Tensor:
    radius = int(4 * sigma + 0.5) if radius is None else radius
    taps = torch.arange(-radius, radius + 1)
    kernel = (-0.5 * (taps.double() / max(sigma, 1e-6)) ** 2).exp()
    folded = (torch.arange(length)[:, None] + taps) % (2 * length)
    mirrored = torch.minimum(folded, 2 * length - 1 - folded)
    rows = (kernel / kernel.sum()).expand(length, -1)
    return rows.new_zeros(length, length).scatter_add(1, mirrored, rows)


def gaussian_smooth(values: Tensor, sigma: Sequence[float], radius: int | None = None) -> Tensor:
    """Blur with mirrored edges, as SciPy does. Padding with zeros would darken a field's rim."""
    lengths = values.shape[-len(sigma) :]
    return contract(
        values, [_gaussian_matrix(n, s, radius) for n, s in zip(lengths, sigma, strict=True)]
    )


def weighted_smooth(values: Tensor, weights: Tensor, sigma: Sequence[float]) -> Tensor:
    """Blur ``values`` where ``weights`` trusts them, and carry them smoothly over the rest."""
    pair = torch.stack([values * weights, weights])
    total = gaussian_smooth(pair, sigma) + 1e-3 * gaussian_smooth(pair, [3 * s for s in sigma])
    everywhere = 1e-5 * pair.flatten(1).mean(1)
    return (total[0] + everywhere[0]) / (total[1] + everywhere[1]).clamp(min=1e-30)


def spline_smooth(values: Tensor, spans: int) -> Tensor:
    """Replace ``values`` by their least-squares cubic spline with ``spans`` spans per axis."""
    bases = [spline_basis(torch.linspace(0, spans, n), spans) for n in values.shape]
    return contract(values, [basis @ torch.linalg.pinv(basis) for basis in bases])


class WeightedSpline:
    """The same with weights, for volumes of one ``shape``.

    A penalty on bending, of relative size ``stiffness``, carries it where the weights are 0.
    """

    def __init__(self, shape: Sequence[int], spans: int, stiffness: float = 1e-3) -> None:
        self.bases = [
            spline_basis(torch.linspace(0, spans, n), spans) if n > 1 else torch.ones(1, 1)
            for n in shape
        ]
        self.products = [basis_products(basis) for basis in self.bases]
        self.counts = [basis.shape[1] for basis in self.bases]
        eyes, terms = [torch.eye(count).double() for count in self.counts], []
        for axis, eye in enumerate(eyes):
            bends = eye.diff(n=2, dim=0)
            along = (bends.T @ bends).contiguous() + 1e-4 * eye
            terms.append(reduce(torch.kron, [*eyes[:axis], along, *eyes[axis + 1 :]]))
        self.penalty = stiffness * reduce(torch.add, terms)

    def __call__(self, volume: Tensor, weights: Tensor) -> Tensor:
        normal = normal_matrix(contract(weights, self.products), self.counts)
        normal = normal + normal.diagonal().mean() * self.penalty
        level = (weights * volume).sum() / weights.sum()
        right = contract(weights * (volume - level), [basis.T for basis in self.bases])
        solved = torch.linalg.solve(normal, right.flatten().cpu().double())
        return level + contract(solved.view(self.counts).to(volume), self.bases)


def check_smoothing(mode: str) -> None:
    """Refuse a mode that :func:`smooth_log_field` does not have."""
    require(
        mode in ("gaussian", "bspline", "none"),
        f"smoothing must be gaussian, bspline or none, not {mode!r}.",
    )


def smooth_log_field(
    log_field: Tensor, mode: str, *, sigma: float = 3.0, radius: int | None = 9, spans: int = 16
) -> Tensor:
    """Smooth as DeepN4 does. Its Gaussian acts on the field itself, not on the logarithm."""
    check_smoothing(mode)
    if mode == "gaussian":
        return gaussian_smooth(log_field.exp(), [sigma] * log_field.ndim, radius).log()
    return spline_smooth(log_field, spans) if mode == "bspline" else log_field

"""An optimiser that gets more from each step, for networks whose steps are dear."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from mbfc.backend.arrays import to_float64

_EPSILON = 1e-8  # Adam's.


class SOAP(torch.optim.Optimizer):
    """Adam in the eigenbasis of each matrix's gradient covariances (Vyas et al., 2024).

    It keeps a square matrix for each axis of a weight matrix, so it suits narrow layers. Other
    parameters get plain Adam.

    Args:
        params: The parameters.
        lr: The learning rate.
        betas: Decay of the running mean, and of the running squares and covariances.
        refresh: Steps between updates of the eigenbases.
        kernels: Treat convolutions' kernels likewise. Their taps count as a third axis.

    Example:
        >>> import torch
        >>> from mbfc.training import SOAP
        >>> weights = torch.zeros(2, 3, requires_grad=True)
        >>> optimizer = SOAP([weights], lr=0.1)
        >>> (weights - 1).square().sum().backward()
        >>> optimizer.step()
        >>> weights.detach()[0]
        tensor([0.1000, 0.1000, 0.1000])
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        lr: float,
        *,
        betas: tuple[float, float] = (0.95, 0.99),
        refresh: int = 10,
        kernels: bool = False,
    ) -> None:
        settings = {"lr": lr, "betas": tuple(betas), "refresh": refresh, "kernels": kernels}
        super().__init__(params, settings)

    @staticmethod
    def wrote(state: dict[str, Any]) -> bool:
        """Say whether an optimiser's state dict is one of this class."""
        return "refresh" in state["param_groups"][0]

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Move each parameter that has a gradient."""
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    self._move(parameter, parameter.grad, group)

    def _move(self, parameter: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        if group["kernels"] and gradient.ndim > 2:
            gradient = gradient.flatten(2).squeeze().contiguous()  # (outputs, inputs, taps)
        state = self.state[parameter]
        if not state:
            state.update(_initial_state(gradient, kernels=group["kernels"]))
        state["count"] += 1

        direction = _adam_direction(gradient, state, group["betas"])
        parameter -= group["lr"] * direction.reshape(parameter.shape)

        square_decay = group["betas"][1]
        for axis, covariance in enumerate(state["covariances"]):
            rows = gradient.movedim(axis, 0).flatten(1)
            covariance.lerp_(rows @ rows.T, 1 - square_decay)
            if state["count"] % group["refresh"] == 0:
                _refresh_basis(state, axis)


def _initial_state(gradient: Tensor, *, kernels: bool) -> dict[str, Any]:
    """Return a parameter's state. Its keys are stored in checkpoints, so they must not change."""
    is_rotated = gradient.ndim == 2 or (kernels and gradient.ndim == 3)
    sides = gradient.shape if is_rotated else ()
    return {
        "count": 0,
        "mean": torch.zeros_like(gradient),  # Adam's first moment, in the parameter's own axes.
        "square": torch.zeros_like(gradient),  # Its second moment, in the eigenbases.
        "covariances": [gradient.new_zeros(side, side) for side in sides],
        "bases": [torch.eye(side).to(gradient) for side in sides],  # Eigenvectors, as columns.
    }


def _rotated(values: Tensor, bases: list[Tensor]) -> Tensor:
    """Multiply each axis by its matrix. Each product moves the first axis to the end."""
    for basis in bases:
        values = torch.tensordot(values, basis, dims=([0], [0]))
    return values


def _adam_direction(gradient: Tensor, state: dict[str, Any], betas: tuple[float, float]) -> Tensor:
    """Update the two moments, take Adam's step in the eigenbases, and rotate it back."""
    mean_decay, square_decay = betas
    bases = state["bases"]
    state["mean"].lerp_(gradient, 1 - mean_decay)
    state["square"].lerp_(_rotated(gradient, bases) ** 2, 1 - square_decay)
    # Both moments start at 0, and these divisors undo that bias.
    mean = _rotated(state["mean"], bases) / (1 - mean_decay ** state["count"])
    square = state["square"] / (1 - square_decay ** state["count"])
    # An eigenvector that is new may have seen no gradient yet, and its step would be unbounded.
    direction = (mean / (square.sqrt() + _EPSILON)).clamp(-1, 1)
    return _rotated(direction, [basis.T for basis in bases])


def _refresh_basis(state: dict[str, Any], axis: int) -> None:
    """Replace one axis's eigenvectors, and carry the second moment over to the new ones."""
    covariance = state["covariances"][axis]
    basis = torch.linalg.eigh(to_float64(covariance)).eigenvectors.to(covariance)
    overlap = (basis.T @ state["bases"][axis]) ** 2  # (new, old); each row sums to 1.
    square = state["square"].movedim(axis, -1)
    state["square"] = (square @ overlap.T).movedim(-1, axis)
    state["bases"][axis] = basis

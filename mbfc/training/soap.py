"""An optimiser that gets more from each step, for networks whose steps are dear."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor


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
                if (gradient := parameter.grad) is not None:
                    if group["kernels"] and gradient.ndim > 2:
                        gradient = gradient.flatten(2).squeeze().contiguous()
                    direction = _direction(gradient, self.state[parameter], group)
                    parameter -= group["lr"] * direction.reshape(parameter.shape)


def _turned(values: Tensor, bases: list[Tensor]) -> Tensor:
    """Multiply each axis by its matrix. Each product moves the first axis to the end."""
    for basis in bases:
        values = torch.tensordot(values, basis, ([0], [0]))
    return values


def _direction(gradient: Tensor, state: dict[str, Any], group: dict[str, Any]) -> Tensor:
    first, second = group["betas"]
    if not state:
        sides = gradient.shape if gradient.ndim in (2, 2 + group["kernels"]) else ()
        state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        state["covariances"] = [gradient.new_zeros(n, n) for n in sides]
        state["bases"] = [torch.eye(n).to(gradient) for n in sides]
    state["count"] += 1
    count, bases = state["count"], state["bases"]
    state["mean"].lerp_(gradient, 1 - first)
    state["square"].lerp_(_turned(gradient, bases) ** 2, 1 - second)
    size = (state["square"] / (1 - second**count)).sqrt() + 1e-8
    # A direction that has only just been turned into may have seen no gradient yet.
    direction = (_turned(state["mean"], bases) / (1 - first**count) / size).clamp(-1, 1)
    direction = _turned(direction, [basis.T for basis in bases])
    for axis, covariance in enumerate(state["covariances"]):
        rows = gradient.movedim(axis, 0).flatten(1)
        covariance.lerp_(rows @ rows.T, 1 - second)
        if count % group["refresh"] == 0:
            basis = torch.linalg.eigh(covariance.double())[1].to(gradient)
            overlap = (basis.T @ bases[axis]) ** 2
            state["square"] = (state["square"].movedim(axis, -1) @ overlap.T).movedim(-1, axis)
            bases[axis] = basis
    return direction

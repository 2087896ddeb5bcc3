"""The small networks that steer the first version of PairFit's solver."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mbfc.legacy.pairfit_v1.weights import CELL_FEATURES, DISTANCES, SITE_FEATURES


def _perceptron(inputs: int, width: int, outputs: int) -> nn.Sequential:
    last = nn.Linear(width, outputs)
    nn.init.normal_(last.weight, std=0.02)
    nn.init.zeros_(last.bias)
    return nn.Sequential(
        nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), last
    )


class Stage(nn.Module):
    """What one stage of the fit has learnt. Untrained, it is a plain robust fit.

    Args:
        steps: Reweighted solves.
        width: Hidden units.
        tolerance: The difference in log intensity that still counts as one tissue, at the first
            and at the last step.
        reach: How much of the weight far pairs get at those steps, from -1 to 1.
    """

    def __init__(
        self, steps: int, width: int, tolerance: tuple[float, float], reach: tuple[float, float]
    ) -> None:
        super().__init__()
        self.cells = _perceptron(CELL_FEATURES, width, 5)
        self.sites = _perceptron(SITE_FEATURES, width // 2, 3)
        far = torch.arange(DISTANCES, dtype=torch.float32)
        first, last = torch.tensor(tolerance).log()
        self.log_tolerance = nn.Parameter(
            torch.linspace(first, last, steps)[:, None].repeat(1, DISTANCES)
        )
        self.log_gain = nn.Parameter((torch.linspace(*reach, steps)[:, None] - 1.7) * far)
        self.log_stiffness = nn.Parameter(torch.tensor([-13.5, -10.0, -10.0]).repeat(steps, 1))
        self.log_stride = nn.Parameter(torch.full((steps,), 0.3))

    def describe(self, features: Tensor) -> Tensor:
        """Map ``(..., 16)`` features to log weight, log variance, offset and a 2D embedding."""
        raw = self.cells(features)
        weight = 4 * torch.tanh((raw[..., :1] - 0.7 * features[..., 1:2]) / 4)
        variance = 3 * torch.tanh(raw[..., 1:2] / 3)
        return torch.cat([weight, variance, 0.05 * raw[..., 2:3].tanh(), raw[..., 3:]], -1)

    def stiffness(self, features: Tensor, step: int) -> Tensor:
        """Map ``(sites, 6)`` features to the log weights of first, second and third differences."""
        softening = 0.7 * features[:, :1] + 0.3 * features[:, 1:2]
        return self.log_stiffness[step] + 5 * torch.tanh((self.sites(features) - softening) / 5)


class PairFitNet(nn.Module):
    """All that PairFit has learnt. Every input is unchanged by flips and axis order.

    Unlike the other networks this one does not return a field. Called on a ``(B, 16, ...)`` batch
    of cell features, it returns the last stage's ``(B, 5, ...)`` description of the cells.

    Args:
        width: Hidden units.
        steps: Solves in each of the two coarse stages and in the fine one.
    """

    def __init__(self, *, width: int = 24, steps: Sequence[int] = (3, 3, 5)) -> None:
        super().__init__()
        self.first = Stage(steps[0], width, (0.2, 0.1), (-1, 0))
        self.second = Stage(steps[1], width, (0.08, 0.05), (0, 0.5))
        self.last = Stage(steps[2], width, (0.05, 0.025), (0.3, 1))
        self.log_doubt = nn.Parameter(torch.tensor(-5.0))

    def forward(self, features: Tensor) -> Tensor:
        return self.last.describe(features.movedim(1, -1)).movedim(-1, 1)

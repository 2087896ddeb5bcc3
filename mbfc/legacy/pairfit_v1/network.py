"""The small networks that steer the first version of PairFit's solver."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mbfc.legacy.pairfit_v1.weights import CELL_FEATURES, CELL_OUTPUTS, DISTANCES, POINT_FEATURES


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
        self.cells = _perceptron(CELL_FEATURES, width, CELL_OUTPUTS)
        self.sites = _perceptron(POINT_FEATURES, width // 2, 3)
        distance_index = torch.arange(DISTANCES, dtype=torch.float32)
        first, last = torch.tensor(tolerance).log()
        self.log_tolerance = nn.Parameter(
            torch.linspace(first, last, steps)[:, None].repeat(1, DISTANCES)
        )
        self.log_gain = nn.Parameter(
            (torch.linspace(*reach, steps)[:, None] - 1.7) * distance_index
        )
        self.log_stiffness = nn.Parameter(torch.tensor([-13.5, -10.0, -10.0]).repeat(steps, 1))
        self.log_stride = nn.Parameter(torch.full((steps,), 0.3))

    def describe(self, features: Tensor) -> Tensor:
        """Map ``(..., 16)`` features to log weight, log variance, offset and a 2D embedding."""
        raw = self.cells(features)
        edge = features[..., 1:2]
        log_weight = 4 * torch.tanh((raw[..., :1] - 0.7 * edge) / 4)
        log_variance = 3 * torch.tanh(raw[..., 1:2] / 3)
        offset = 0.05 * raw[..., 2:3].tanh()
        embedding = raw[..., 3:]
        return torch.cat([log_weight, log_variance, offset, embedding], dim=-1)


class PairFitNet(nn.Module):
    """All that the first version of PairFit has learnt. New work uses :class:`PairFitNetV2`.

    Args:
        width: Hidden units.
        steps: Solves in each of the two coarse stages and in the fine one.

    Returns:
        Unlike the other networks, no field. Called on a ``(B, 16, ...)`` batch of cell features,
        the last stage's ``(B, 5, ...)`` description of the cells.

    Example:
        >>> import torch
        >>> from mbfc.networks import PairFitNet
        >>> PairFitNet(width=4)(torch.rand(1, 16, 3, 3, 3)).shape
        torch.Size([1, 5, 3, 3, 3])
    """

    def __init__(self, *, width: int = 24, steps: Sequence[int] = (3, 3, 5)) -> None:
        super().__init__()
        self.first = Stage(steps[0], width, (0.2, 0.1), (-1, 0))
        self.second = Stage(steps[1], width, (0.08, 0.05), (0, 0.5))
        self.last = Stage(steps[2], width, (0.05, 0.025), (0.3, 1))
        self.log_doubt = nn.Parameter(torch.tensor(-5.0))

    def forward(self, features: Tensor) -> Tensor:
        return self.last.describe(features.movedim(1, -1)).movedim(-1, 1)

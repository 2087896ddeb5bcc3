"""The small networks that steer PairFit's solver.

All are perceptrons, applied at every cell, control point or slice. Space enters only through
blurs and means, which the fit computes. So no flip or swap of axes changes anything. These modules
hold the weights for training and export. The fit runs them through
:class:`mbfc.methods.pairfit.weights.Weights`, which needs no torch.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from mbfc.methods.pairfit.weights import DISTANCES, doubt_layers, stage_layers

# Scales each last layer's initial weights. Those that steer the solver start near 0.
_GAINS = {"encode": 1.5, "enter": 1.5, "mix": 0.7, "summarise": 0.7, "leave": 0.7}


class Perceptron(nn.Module):
    """Layers that act on the first axis of their input, with SiLU between them.

    Args:
        widths: Channels of the input, of each hidden layer and of the output.
        gain: Scales the last layer's initial weights.
    """

    def __init__(self, *widths: int, gain: float = 0.1) -> None:
        super().__init__()
        layers = [nn.Linear(a, b) for a, b in pairwise(widths)]
        self.layers = nn.ModuleList(layers)
        for layer in layers:
            scale = gain if layer is layers[-1] else 1.3
            nn.init.normal_(layer.weight, std=scale / layer.in_features**0.5)
            nn.init.zeros_(layer.bias)

    def forward(self, features: Tensor) -> Tensor:
        values = features.transpose(0, -1)
        for index, layer in enumerate(self.layers):
            values = layer(nn.functional.silu(values) if index > 0 else values)
        return values.transpose(0, -1)


class Stage(nn.Module):
    """What one stage of the fit has learnt. Untrained, it is a plain robust fit.

    Args:
        steps: Reweighted solves.
        width: Hidden units.
        tolerance: The difference in log intensity that still counts as one tissue, at the first
            and at the last step.
        falloff: How much less log weight each farther distance gets, at those steps.
    """

    def __init__(
        self, steps: int, width: int, tolerance: tuple[float, float], falloff: tuple[float, float]
    ) -> None:
        super().__init__()
        self.mix = nn.ModuleList()
        for name, widths in stage_layers(width).items():
            kind = name.partition(".")[0]
            perceptron = Perceptron(*widths, gain=_GAINS.get(kind, 0.1))
            self.mix.append(perceptron) if kind == "mix" else self.add_module(name, perceptron)
        first, last = torch.tensor(tolerance).log()
        ranks = torch.arange(DISTANCES, dtype=torch.float32)
        self.log_tolerance = nn.Parameter(
            torch.linspace(first, last, steps)[:, None].repeat(1, DISTANCES)
        )
        self.log_gain = nn.Parameter(-torch.linspace(*falloff, steps)[:, None] * ranks)
        self.log_stiffness = nn.Parameter(torch.tensor([-13.0, -9.5, -9.5]).repeat(steps, 1))
        self.log_stride = nn.Parameter(torch.full((steps,), 0.35))


class PairFitNetV2(nn.Module):
    """All that PairFit has learnt.

    Unlike the other networks this one does not return a field. Called on a ``(B, 26, ...)`` batch
    of cell features and their context, it returns the last stage's ``(B, 6, ...)`` raw description
    of the cells.

    Args:
        width: Hidden units.
        steps: Solves in each of the two coarse stages and in the fine one.
    """

    def __init__(self, *, width: int = 24, steps: Sequence[int] = (3, 3, 4)) -> None:
        super().__init__()
        self.first = Stage(steps[0], width, (0.22, 0.11), (2.4, 1.5))
        self.second = Stage(steps[1], width, (0.09, 0.06), (1.6, 1.0))
        self.last = Stage(steps[2], width, (0.06, 0.03), (1.3, 0.5))
        self.doubt = Perceptron(*doubt_layers(width))

    def forward(self, features: Tensor) -> Tensor:
        cells = self.last.cells(features.transpose(0, 1))  # type: ignore[operator]
        return cells.transpose(0, 1)

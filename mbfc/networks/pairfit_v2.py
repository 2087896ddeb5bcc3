"""The small networks that steer PairFit's solver, as torch modules.

All are perceptrons, applied at every cell, control point or slice. Space enters only through
blurs and means, which the fit computes. So no flip or swap of axes changes anything. These modules
hold the parameters for training and export. The fit runs them through
:mod:`mbfc.methods.pairfit.learnt.parameters`, which needs no torch.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from mbfc.methods.pairfit.learnt.parameters import DISTANCES, gate_layers, stage_layers

# The scale of each last layer's initial weights. The perceptrons of the context start with outputs
# of ordinary size. Those that steer the solver start near 0, so that training starts from a plain
# robust fit.
_CONTEXT_SCALES = {"encode": 1.5, "enter": 1.5, "mix": 0.7, "summarise": 0.7, "leave": 0.7}
_STEERING_SCALE = 0.1
_HIDDEN_SCALE = 1.3  # This about keeps the variance through a layer with SiLU.
_FIRST_LOG_STIFFNESS = (-13.0, -9.5, -9.5)  # Of the first, second and third differences.


class Perceptron(nn.Module):
    """Layers that act on the first axis of their input, with SiLU between them.

    Args:
        widths: Channels of the input, of each hidden layer and of the output.
        gain: Scales the last layer's initial weights.
    """

    def __init__(self, *widths: int, gain: float = _STEERING_SCALE) -> None:
        super().__init__()
        layers = [nn.Linear(inputs, outputs) for inputs, outputs in pairwise(widths)]
        self.layers = nn.ModuleList(layers)
        for layer in layers:
            scale = gain if layer is layers[-1] else _HIDDEN_SCALE
            nn.init.normal_(layer.weight, std=scale / layer.in_features**0.5)
            nn.init.zeros_(layer.bias)

    def forward(self, features: Tensor) -> Tensor:
        values = features.transpose(0, -1)
        for index, layer in enumerate(self.layers):
            if index > 0:
                values = nn.functional.silu(values)
            values = layer(values)
        return values.transpose(0, -1)


class Stage(nn.Module):
    """What one stage of the fit has learnt: its perceptrons, and settings for each of its steps.

    Args:
        steps: Reweighted solves.
        width: Hidden units.
        tolerance: The difference in log intensity that counts as one tissue before training, at
            the first and at the last step.
        falloff: How much less log weight each farther distance then gets, at those steps.
    """

    def __init__(
        self, steps: int, width: int, tolerance: tuple[float, float], falloff: tuple[float, float]
    ) -> None:
        super().__init__()
        self.mix = nn.ModuleList()
        for name, widths in stage_layers(width).items():
            kind = name.partition(".")[0]
            perceptron = Perceptron(*widths, gain=_CONTEXT_SCALES.get(kind, _STEERING_SCALE))
            if kind == "mix":
                self.mix.append(perceptron)
            else:
                self.add_module(name, perceptron)
        first, last = torch.tensor(tolerance).log()
        log_tolerance = torch.linspace(first, last, steps)
        distance_ranks = torch.arange(DISTANCES, dtype=torch.float32)
        self.log_tolerance = nn.Parameter(log_tolerance[:, None].repeat(1, DISTANCES))
        self.log_gain = nn.Parameter(-torch.linspace(*falloff, steps)[:, None] * distance_ranks)
        self.log_stiffness = nn.Parameter(torch.tensor(_FIRST_LOG_STIFFNESS).repeat(steps, 1))
        self.log_stride = nn.Parameter(torch.full((steps,), 0.35))


class PairFitNetV2(nn.Module):
    """All that PairFit, the default method, has learnt.

    Unlike the other networks, this one does not return a field: the fit does that.

    A new network has a gate, and so gets the fit of ``model_v2.pt``. Call :meth:`remove_gate`
    before training it for today's fit, as the bundle does.

    Args:
        width: Hidden units.
        steps: Solves in each of the two coarse stages and in the fine one.

    Returns:
        Called on a ``(B, 26, ...)`` batch of cell features and their context, the last stage's
        ``(B, 6, ...)`` raw outputs for those cells.

    Example:
        >>> import torch
        >>> from mbfc.networks import PairFitNetV2
        >>> PairFitNetV2()(torch.zeros(1, 26, 4, 5, 6)).shape
        torch.Size([1, 6, 4, 5, 6])
    """

    def __init__(self, *, width: int = 24, steps: Sequence[int] = (3, 3, 4)) -> None:
        super().__init__()
        self.first = Stage(steps[0], width, tolerance=(0.22, 0.11), falloff=(2.4, 1.5))
        self.second = Stage(steps[1], width, tolerance=(0.09, 0.06), falloff=(1.6, 1.0))
        self.last = Stage(steps[2], width, tolerance=(0.06, 0.03), falloff=(1.3, 0.5))
        self.doubt = Perceptron(*gate_layers(width))  # The gate, under its stored name.

    def remove_gate(self) -> None:
        """Set the gate's weights to 0, which tells the fit that there is none.

        A gate withholds faint fields, which makes results jump. The shipped weights have none.
        """
        for parameter in self.doubt.parameters():
            nn.init.zeros_(parameter)

    def forward(self, features: Tensor) -> Tensor:
        outputs = self.last.cells(features.transpose(0, 1))  # type: ignore[operator]
        return outputs.transpose(0, 1)

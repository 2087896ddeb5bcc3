"""What several networks' layers share."""

from math import expm1, log
from typing import Any

import torch
from torch import Tensor, nn

from mbfc.backend.arrays import tracks_gradient
from mbfc.backend.recording import is_recording

# Added to a head whose weights start at 0, this makes the untrained field 1 everywhere.
WHERE_SOFTPLUS_IS_ONE = log(expm1(1))


def instance_norm(channels: int, **options: Any) -> tuple[str, dict[str, Any]]:
    """Return MONAI's ``norm`` argument for instance norm.

    It is group norm with one group per channel, which is several times faster on a CPU.
    """
    return "group", {"num_groups": channels, **options}


def leaky_relu(slope: float) -> tuple[str, dict[str, float]]:
    """Return MONAI's ``act`` argument for a leaky ReLU."""
    return "leakyrelu", {"negative_slope": slope}


def is_plain_inference(network: nn.Module, features: Tensor) -> bool:
    """Say whether a frozen network runs on a CPU in float32, with no gradient and no export.

    Only then may it take a short cut that gives the same values.
    """
    is_exporting = torch.jit.is_tracing() or torch.compiler.is_compiling() or is_recording()
    is_usual = features.is_cpu and features.dtype == torch.float32
    is_usual = is_usual and not torch.is_autocast_enabled("cpu")
    learns = any(module.training for module in network.modules())
    needs_gradient = any(map(tracks_gradient, [features, *network.parameters()]))
    return is_usual and not (is_exporting or learns or needs_gradient)

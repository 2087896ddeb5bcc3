"""What several networks' layers share."""

from math import expm1, log
from typing import Any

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

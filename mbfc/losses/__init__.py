"""Training objectives. Each is called as ``loss(network, batch)``, since several run it repeatedly.

A batch is a dictionary of ``(B, C, ...)`` tensors: ``image``, and perhaps ``field`` and ``mask``.
"""

from mbfc.losses.implicit import ExplicitLoss, ImplicitLoss
from mbfc.losses.s2dnets import S2DNetsLoss
from mbfc.losses.supervised import BiasNetLoss, DeepN4Loss, FieldError
from mbfc.losses.ubc import UBCLoss

__all__ = [
    "BiasNetLoss",
    "DeepN4Loss",
    "ExplicitLoss",
    "FieldError",
    "ImplicitLoss",
    "S2DNetsLoss",
    "UBCLoss",
]

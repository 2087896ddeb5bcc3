"""The methods' networks, and the layer :class:`BiasCorrection`, which runs a whole method.

Each paper's network takes a batch of images, and returns log fields of the same size.
"""

from mbfc.legacy import PairFitNet, network_for
from mbfc.networks.bias_correction import BiasCorrection
from mbfc.networks.biasnet import BiasNet
from mbfc.networks.deepn4 import DeepN4Net, import_deepn4_checkpoint
from mbfc.networks.implicit import CosineNet, ImplicitUNet
from mbfc.networks.pairfit_v2 import PairFitNetV2
from mbfc.networks.s2dnets import S2DNets
from mbfc.networks.ubc import UBCNet

__all__ = [
    "BiasCorrection",
    "BiasNet",
    "CosineNet",
    "DeepN4Net",
    "ImplicitUNet",
    "PairFitNet",
    "PairFitNetV2",
    "S2DNets",
    "UBCNet",
    "import_deepn4_checkpoint",
    "network_for",
]

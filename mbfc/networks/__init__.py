"""Networks. All but PairFit's take a batch of images, and return log fields of the same size."""

from mbfc.legacy import PairFitNet, network_for
from mbfc.networks.biasnet import BiasNet
from mbfc.networks.deepn4 import DeepN4Net, import_deepn4_checkpoint
from mbfc.networks.implicit import CosineNet, ImplicitUNet
from mbfc.networks.pairfit_v2 import PairFitNetV2
from mbfc.networks.s2dnets import S2DNets
from mbfc.networks.ubc import UBCNet

__all__ = [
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

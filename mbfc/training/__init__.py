"""What the training bundles need beyond MONAI's engines."""

from mbfc.training.augment import RandPosed, RandSliced
from mbfc.training.data import N4Teacherd, RandPictured, SimulatedHeadd, files, pictures, split
from mbfc.training.engine import Trainer, start
from mbfc.training.pairfit import LoadForPairFitd, PairFitLoss, RandPairFitExampled

__all__ = [
    "LoadForPairFitd",
    "N4Teacherd",
    "PairFitLoss",
    "RandPairFitExampled",
    "RandPictured",
    "RandPosed",
    "RandSliced",
    "SimulatedHeadd",
    "Trainer",
    "files",
    "pictures",
    "split",
    "start",
]

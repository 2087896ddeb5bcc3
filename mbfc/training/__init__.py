"""What the training bundles need beyond MONAI's engines."""

from mbfc.legacy import LoadForPairFitd, PairFitLoss, RandPairFitExampled, RandPosed
from mbfc.training.any_head.loading import MarkBraind, named_scans
from mbfc.training.any_head.variety import RandVaryHeadd
from mbfc.training.checkpoints import AtomicCheckpointSaver, RunState
from mbfc.training.default_method.examples import RandShadedExampled
from mbfc.training.default_method.loss import ShadedExampleLoss
from mbfc.training.default_method.nuisances import RandAddNuisanced
from mbfc.training.default_method.sources import LoadAnatomyd, real_files
from mbfc.training.draws import Draws
from mbfc.training.engine import Trainer
from mbfc.training.objectives import ObjectiveEvaluator, ObjectiveTrainer, start
from mbfc.training.random_pictures import RandPictured, pictures
from mbfc.training.scan_lists import files, split, split_heads
from mbfc.training.simulated_heads import SimulatedHeadd
from mbfc.training.slices import RandSliced
from mbfc.training.soap import SOAP
from mbfc.training.teachers import N4Teacherd, RandEvenOutd, Teacherd

__all__ = [
    "SOAP",
    "AtomicCheckpointSaver",
    "Draws",
    "LoadAnatomyd",
    "LoadForPairFitd",
    "MarkBraind",
    "N4Teacherd",
    "ObjectiveEvaluator",
    "ObjectiveTrainer",
    "PairFitLoss",
    "RandAddNuisanced",
    "RandEvenOutd",
    "RandPairFitExampled",
    "RandPictured",
    "RandPosed",
    "RandShadedExampled",
    "RandSliced",
    "RandVaryHeadd",
    "RunState",
    "ShadedExampleLoss",
    "SimulatedHeadd",
    "Teacherd",
    "Trainer",
    "files",
    "named_scans",
    "pictures",
    "real_files",
    "split",
    "split_heads",
    "start",
]

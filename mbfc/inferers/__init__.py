"""Ways of running a network that MONAI's own inferers lack. Each returns a log field."""

from mbfc.inferers.fitted import MethodInferer
from mbfc.inferers.flips import FlipInferer
from mbfc.inferers.levelled import LevelledWindowInferer
from mbfc.inferers.sparse import SparseSliceInferer
from mbfc.legacy import TiedSliceInferer

__all__ = [
    "FlipInferer",
    "LevelledWindowInferer",
    "MethodInferer",
    "SparseSliceInferer",
    "TiedSliceInferer",
]

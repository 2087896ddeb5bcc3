"""What MONAI's inferers leave out: UBC's flips, DeepN4's levels, and methods that are fitted."""

from mbfc.inferers.fitted import MethodInferer
from mbfc.inferers.flips import FlipInferer
from mbfc.inferers.levelled import LevelledWindowInferer
from mbfc.legacy import TiedSliceInferer

__all__ = ["FlipInferer", "LevelledWindowInferer", "MethodInferer", "TiedSliceInferer"]

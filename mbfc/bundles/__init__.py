"""What the bundles' configs call."""

from mbfc.bundles.folders import load_weights
from mbfc.bundles.phases import train_later_phases
from mbfc.bundles.scans import inputs
from mbfc.bundles.workflows import check, flag, follow_weights, inherit, root

__all__ = [
    "check",
    "flag",
    "follow_weights",
    "inherit",
    "inputs",
    "load_weights",
    "root",
    "train_later_phases",
]

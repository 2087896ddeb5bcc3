"""How fast brightness changes within a tissue, which is how shading shows.

Anatomy changes the log signal in a few large steps, at the edges of tissues. Shading changes it a
little between all neighbours. So the commonest difference between neighbours in a block is that of
the shading, whichever tissues the block holds.
"""

from dataclasses import dataclass

import numpy as np

from mbfc.cohort.qc.measures.blocks import Blocks

BACKGROUND_LEVEL = 0.04  # Of the typical signal. The log of anything darker is mostly noise.
_TRUSTED_LEVEL = 0.12
# The search for the commonest difference narrows in these steps, in units of log signal.
_TOLERANCES = (0.4, 0.2, 0.1, 0.1)


@dataclass(frozen=True)
class Slopes:
    """The slope of the log signal in each block, along each axis.

    Attributes:
        values: ``(3, *blocks.shape)``, as the change over the object's longest side.
        agreement: Of the same shape: the share of a block's pairs of neighbours that show this
            slope. It is 0 in the background, and near 1 in a uniform tissue.
    """

    values: np.ndarray
    agreement: np.ndarray


def signal_confidence(samples: np.ndarray) -> np.ndarray:
    """Return 0 in the background and 1 in tissue, for samples whose typical signal is 1."""
    return ((samples - BACKGROUND_LEVEL) / (_TRUSTED_LEVEL - BACKGROUND_LEVEL)).clip(0, 1)


def log_signal(samples: np.ndarray) -> np.ndarray:
    """Return a logarithm that is finite in the background too."""
    return np.log(samples.clip(min=1e-6))


def tissue_slopes(samples: np.ndarray, blocks: Blocks) -> Slopes:
    """Find the slopes of the samples of an image, whose typical signal is 1."""
    logs = log_signal(samples)
    confidence = signal_confidence(samples)
    values, agreement = [], []
    for axis in range(3):
        differences = np.roll(logs, -1, axis) - logs
        pair_weights = np.minimum(np.roll(confidence, -1, axis), confidence)
        np.moveaxis(pair_weights, axis, 0)[-1] = 0  # The last sample has no neighbour.
        commonest, share = _commonest(blocks.split(differences), blocks.split(pair_weights))
        values.append(commonest * blocks.extent_mm / blocks.sample_mm[axis])
        agreement.append(share)
    return Slopes(np.array(values), np.array(agreement))


def _commonest(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mode along the last axis, and the share of the values that lie near it.

    This is a weighted mean, taken again and again with Geman and McClure's robust weights.
    """
    mode = np.zeros((*values.shape[:-1], 1), np.float32)
    for tolerance in _TOLERANCES:
        distances = (values - mode) / tolerance
        nearness = weights / (1 + distances**2) ** 2
        total = nearness.sum(-1, keepdims=True)
        mode = (nearness * values).sum(-1, keepdims=True) / (total + 1e-3)
    return mode[..., 0], nearness.mean(-1)

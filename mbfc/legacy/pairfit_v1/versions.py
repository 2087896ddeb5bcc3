"""Letting a config that defines PairFit's second network load weights of the first."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from mbfc.backend.state_dicts import read_checkpoint
from mbfc.legacy.pairfit_v1.network import PairFitNet
from mbfc.legacy.pairfit_v1.weights import is_pairfit_v1, network_size


def network_for(network: nn.Module, checkpoint: Any) -> nn.Module:
    """Choose the version of PairFit's network that a file of weights belongs to.

    Args:
        network: The network that the config defines.
        checkpoint: A ``model.pt`` or a training run's ``checkpoint.pt``. It need not exist yet.

    Returns:
        A new :class:`PairFitNet` of the stored size if the file holds the first version's
        weights, and otherwise ``network``. No weights are loaded.

    Example:
        >>> import torch
        >>> from mbfc.networks import PairFitNet, PairFitNetV2, network_for
        >>> torch.save(PairFitNet(width=4).state_dict(), "first.pt")
        >>> type(network_for(PairFitNetV2(), "first.pt")).__name__
        'PairFitNet'
    """
    from mbfc.networks import PairFitNetV2  # That package imports this module.

    if not (isinstance(network, PairFitNetV2) and Path(str(checkpoint)).is_file()):
        return network
    stored = read_checkpoint(str(checkpoint))
    weights = stored.get("network", stored)
    if not is_pairfit_v1(weights):
        return network
    with torch.random.fork_rng(devices=[]):  # Building a network must not move the caller's seed.
        return PairFitNet(**network_size(weights))

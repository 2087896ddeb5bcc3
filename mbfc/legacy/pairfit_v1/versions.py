"""Keeping the weights and configs of PairFit's first version in use beside those of its second."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from mbfc.backend.state_dicts import read_checkpoint
from mbfc.legacy.pairfit_v1.network import PairFitNet
from mbfc.methods.pairfit.weights import Weights
from mbfc.networks.pairfit_v2 import PairFitNetV2


def network_for(network: nn.Module, checkpoint: Any) -> nn.Module:
    """Return ``network``, or the earlier version of it whose weights are in ``checkpoint``.

    The file may be a ``model.pt``, a training run's ``checkpoint.pt``, or not there yet.
    """
    if not (isinstance(network, PairFitNetV2) and Path(str(checkpoint)).is_file()):
        return network
    state = read_checkpoint(str(checkpoint))
    weights = Weights(state.get("network", state))
    with torch.random.fork_rng(devices=[]):
        return PairFitNet(**weights.size) if weights.first_version else network

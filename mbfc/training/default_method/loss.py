"""PairFit's objective. It trains end to end, through its solver."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mbfc.correction.estimate import prepare_volume
from mbfc.losses.base import Batch
from mbfc.methods.pairfit.fit import stages
from mbfc.methods.pairfit.method import fit_pairs
from mbfc.methods.pairfit.native import at_voxels
from mbfc.methods.pairfit.weights import Weights
from mbfc.training.default_method.anatomy import GREY, LESION, WHITE

_FLOOR = 0.012  # Below this an error counts in proportion, not by its root.
_ENOUGH_TISSUE = 500


@dataclass(frozen=True, kw_only=True)
class ShadedExampleLoss:
    """The field's error where it is known, and otherwise what can be checked.

    Each error enters as its root, so that hopeless examples do not drown those that reward
    precision.

    Args:
        whole: In a head, the weight of the error in the whole object. The brain has the rest.
        lesion: Weight of the change in a lesion's contrast.
        twins: Weight of the disagreement between twins.
        cv: Weight of a real head's coefficient of variation in white matter.
        cjv: Weight of its coefficient of joint variation.
        earlier: Weight of the same loss after the coarse stages, and again before the last doubt.
    """

    whole: float = 0.25
    lesion: float = 0.3
    twins: float = 1.0
    cv: float = 2.5
    cjv: float = 0.5
    earlier: float = 0.15

    def __call__(self, network: Any, batch: Batch) -> Tensor:
        cases = (
            {key: values[n] for key, values in batch.items()} for n in range(len(batch["image"]))
        )
        return torch.stack([self._one(network, case) for case in cases]).mean()

    def _one(self, network: Any, case: Batch) -> Tensor:
        weights = Weights.of(network)

        def estimates(image: Tensor) -> list[Tensor]:
            volume = prepare_volume(image, np.diag([*case["spacing"].tolist(), 1]))
            if weights.first_version:
                return [fit_pairs(volume, network)]
            return [at_voxels(*stage) for stage in list(stages(volume, weights))[1:]]

        found, mask = estimates(case["image"]), case["mask"] > 0
        if "twin" in case:
            pairs = zip(found, estimates(case["twin"]), strict=True)
            losses = [
                self.twins * _root(_spread(a - b - case["log_field"], mask)) for a, b in pairs
            ]
        elif "uneven" in case:
            losses = [self._evenness(case["image"], field, case["tissue"]) for field in found]
        else:
            losses = [
                self._error(field - case["log_field"], mask, case.get("tissue")) for field in found
            ]
        return losses[-1] + self.earlier * sum(losses[:-1])

    def _error(self, error: Tensor, mask: Tensor, tissue: Tensor | None) -> Tensor:
        spread = _spread(error, mask)
        if tissue is not None and tissue.count_nonzero() > _ENOUGH_TISSUE:
            spread = torch.lerp(_spread(error, tissue > 0), spread, self.whole)
            lesion, white = tissue == LESION, tissue == WHITE
            if lesion.any() and white.any():
                spread = spread + self.lesion * (_mean(error, lesion) - _mean(error, white)).abs()
        return _root(spread)

    def _evenness(self, image: Tensor, log_field: Tensor, tissue: Tensor) -> Tensor:
        corrected, white, grey = image * (-log_field).exp(), tissue == WHITE, tissue == GREY
        bright, scatter = _mean(corrected, white), _spread(corrected, white)
        joint = (scatter + _spread(corrected, grey)) / (bright - _mean(corrected, grey)).abs()
        return self.cv * scatter / bright + self.cjv * joint.clamp(max=3)


def _mean(values: Tensor, where: Tensor) -> Tensor:
    return (values * where).sum() / where.sum().clamp(min=1)


def _spread(values: Tensor, where: Tensor) -> Tensor:
    return (_mean((values - _mean(values, where)).square(), where) + 1e-8).sqrt()


def _root(error: Tensor) -> Tensor:
    return (error + _FLOOR).sqrt()

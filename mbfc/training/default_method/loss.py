"""PairFit's objective. It trains end to end, through its solver."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mbfc.correction.prepare import prepare_volume
from mbfc.losses.base import Batch
from mbfc.methods.pairfit.method import fields_for_training
from mbfc.numerics.grids import Grid
from mbfc.training.default_method.anatomy import GREY, LESION, WHITE

_ROOT_FLOOR = 0.012  # Below this, an error counts in proportion and not by its root.
_FEWEST_BRAIN_VOXELS = 500
_WORST_CJV = 3  # Beyond this, grey and white matter cannot be told apart at all.


@dataclass(frozen=True, kw_only=True)
class ShadedExampleLoss:
    """The field's error where it is known, and otherwise what can be checked.

    It takes a batch from :class:`RandShadedExampled`. An error is the standard deviation of a gap
    between log fields. It enters as its root, so that hopeless examples do not drown those that
    reward precision::

        weight · √(error + lesion · |error in a lesion - error in white matter| + 0.012)
            + diffuse · share of a diffuse lesion in the field

    A raw head with tissue labels, flagged ``uneven``, has no known field. It is scored by
    ``cv`` and ``cjv`` instead.

    Args:
        whole: In a head, the weight of the error in the whole object. The brain has the rest.
        lesion: The weight of the change in the contrast of a lesion with a sharp edge.
        twins: The weight of the disagreement between two contrasts of one excitation.
        cv: The weight of a real head's coefficient of variation in white matter.
        cjv: The weight of its coefficient of joint variation.
        earlier: The weight of the same loss after the coarse stages.
        repeats: The weight of the disagreement between two copies of a scan. By default ``twins``.
        diffuse: The weight of the share of a diffuse lesion that goes into the field.

    Returns:
        When it is called as ``loss(network, batch)``, a scalar tensor.

    Example:
        >>> from mbfc.networks import PairFitNetV2
        >>> from mbfc.training import RandShadedExampled, ShadedExampleLoss
        >>> example = RandShadedExampled(voxels=3000).set_random_state(0)({"long": False})
        >>> batch = {key: values[None].float() for key, values in example.items()}
        >>> network = PairFitNetV2(width=8, steps=(1, 1, 1))
        >>> network.remove_gate()
        >>> ShadedExampleLoss()(network, batch).requires_grad
        True
    """

    whole: float = 0.25
    lesion: float = 0.3
    twins: float = 1.0
    cv: float = 2.5
    cjv: float = 0.5
    earlier: float = 0.15
    repeats: float | None = None
    diffuse: float = 0.0

    def __call__(self, network: Any, batch: Batch) -> Tensor:
        losses = []
        for index in range(len(batch["image"])):
            example = {key: values[index] for key, values in batch.items()}
            *earlier, last = self._loss_per_stage(network, example)
            losses.append(last + self.earlier * sum(earlier))
        return torch.stack(losses).mean()

    def _loss_per_stage(self, network: Any, example: Batch) -> list[Tensor]:
        image = example["image"]
        found = _log_fields(network, image, example["spacing"], example.get("fit_mask"))
        if "uneven" in example:
            return [self._unevenness(image * (-field).exp(), example["tissue"]) for field in found]
        if "twin" in example:
            of_twin = _log_fields_of_twin(network, example)
            found = [field - own for field, own in zip(found, of_twin, strict=True)]
        return [self._loss_of_error(field - example["log_field"], example) for field in found]

    def _loss_of_error(self, error: Tensor, example: Batch) -> Tensor:
        """Score a gap between log fields that should be constant."""
        mask = example["mask"] > 0
        weight = self.twins if "twin" in example else 1.0
        if "repeated" in example and self.repeats is not None:
            weight = self.repeats
        loss = (
            weight * (self._size_of_error(error, mask, example.get("tissue")) + _ROOT_FLOOR).sqrt()
        )
        if "log_lesion" in example:
            loss = loss + self.diffuse * _share_in_field(example["log_lesion"], error, mask)
        return loss

    def _size_of_error(self, error: Tensor, mask: Tensor, tissue: Tensor | None) -> Tensor:
        size = _deviation(error, mask)
        if tissue is None or tissue.count_nonzero() <= _FEWEST_BRAIN_VOXELS:
            return size
        size = torch.lerp(_deviation(error, tissue > 0), size, self.whole)
        lesion, white = tissue == LESION, tissue == WHITE
        if lesion.any() and white.any():
            size = size + self.lesion * (_mean(error, lesion) - _mean(error, white)).abs()
        return size

    def _unevenness(self, corrected: Tensor, tissue: Tensor) -> Tensor:
        white, grey = tissue == WHITE, tissue == GREY
        white_mean, white_deviation = _mean(corrected, white), _deviation(corrected, white)
        contrast = (white_mean - _mean(corrected, grey)).abs()
        cjv = (white_deviation + _deviation(corrected, grey)) / contrast
        return self.cv * white_deviation / white_mean + self.cjv * cjv.clamp(max=_WORST_CJV)


def _log_fields(
    network: Any, image: Tensor, spacing: Tensor, mask: Tensor | None = None
) -> list[Tensor]:
    volume = prepare_volume(image, np.diag([*spacing.tolist(), 1]), mask)
    return fields_for_training(volume, network)


def _log_fields_of_twin(network: Any, example: Batch) -> list[Tensor]:
    """Fit the twin on its own grid, and return its log fields on that of the image."""
    twin = example["twin"]
    if "twin_step" not in example:
        return _log_fields(network, twin, example["spacing"])
    step, centre = example["twin_step"], example["twin_centre"]
    grid = Grid(example["image"].shape, twin.shape, tuple(step.tolist()), tuple(centre.tolist()))
    return [grid.restore(field) for field in _log_fields(network, twin, example["spacing"] * step)]


def _share_in_field(log_lesion: Tensor, error: Tensor, mask: Tensor) -> Tensor:
    """Return the share of a diffuse lesion's contrast that shows in the field's error."""
    core = mask & (log_lesion.abs() > 0.5 * log_lesion.abs().max())
    contrast = (_mean(log_lesion, core) - _mean(log_lesion, mask)).abs().clamp(min=0.05)
    return (_mean(error, core) - _mean(error, mask)).abs() / contrast


def _mean(values: Tensor, where: Tensor) -> Tensor:
    return (values * where).sum() / where.sum().clamp(min=1)


def _deviation(values: Tensor, where: Tensor) -> Tensor:
    return (_mean((values - _mean(values, where)).square(), where) + 1e-8).sqrt()

"""One training example: a draft of anatomy, with a field and noise added."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from monai.transforms import Randomizable, Transform
from torch import Tensor

from mbfc.backend.metatensors import Data
from mbfc.errors import MbfcError
from mbfc.simulation.synthesis import add_rician_noise
from mbfc.training.default_method import real_drafts, simulated_drafts
from mbfc.training.default_method.drafts import Draft, Truth
from mbfc.training.default_method.poses import Poser
from mbfc.training.default_method.shading import random_log_field
from mbfc.training.default_method.sources import LoadAnatomyd

Example = dict[Hashable, Any]

FEWEST_VOXELS = 300  # Of the object, in any example.
_TRIES = 30  # A crop can miss the object.
# Ranges for the standard deviation of a weak log field.
_NORMALISED = (0.03, 0.1)  # What a scanner's own normalisation leaves.
_FAINT = (0.005, 0.075)
# How a draft is made, by the key that LoadAnatomyd has set.
_DRAFT_MAKERS = {
    "classes": simulated_drafts.from_head_labels,
    "organs": simulated_drafts.from_organ_labels,
    "image": real_drafts.from_head_scan,
    "volumes": real_drafts.from_any_scan,
    "twins": real_drafts.from_twins,
    "ratio": real_drafts.from_ratio,
    "map": real_drafts.from_map,
    "ct": real_drafts.from_ct,
}


class RandShadedExampled(Randomizable, Transform):
    """Make an example for PairFit from what :class:`LoadAnatomyd` read, or from a generated body.

    Args:
        fields: The ``field`` entries of :func:`real_files`, which are measured fields.
        unshaded: The share of the examples with a known truth that get no field. Such examples
            reward a threshold, below which the fit does nothing.
        slabs: The share of examples that are cut down to between 1 and 20 slices.
        voxels: About how many a typical example has. Time grows with it.
        faint: The share of examples whose field is scaled down to between 0.5 and 7.5 %.

    Returns:
        ``image``, the ``log_field`` that was added to it, and the object as ``mask``, all of one
        shape ``(I, J, K)``; and ``spacing``. A head also has ``tissue``: 1 in grey matter, 2 in
        white matter and 3 in a lesion. The image has no other field, unless the example has:

        - ``twin``: a volume with the image's own unknown field, but without the added one. If it
          is the very same scan, there is also the flag ``repeated``.
        - The flag ``uneven``: only its ``tissue`` says how good a correction is.

    Example:
        >>> from mbfc.training import RandShadedExampled
        >>> make = RandShadedExampled(voxels=5000).set_random_state(0)
        >>> example = make({"long": False})
        >>> example["image"].shape == example["log_field"].shape
        True
    """

    def __init__(
        self,
        *,
        fields: Sequence[Data] = (),
        unshaded: float = 0.14,
        slabs: float = 0.15,
        voxels: int = 110_000,
        faint: float = 0.0,
    ) -> None:
        self.measured = [LoadAnatomyd()(entry)["field"] for entry in fields]
        self.unshaded, self.slabs, self.voxels, self.faint = unshaded, slabs, voxels, faint

    def __call__(self, data: Data) -> Example:
        draft = self._draft(data)
        log_field = self._log_field(draft)
        image = self._acquired(draft, log_field.exp())
        example: Example = {
            "image": image if draft.kept is None else image * draft.kept,
            "log_field": log_field,
            "mask": draft.mask,
            "spacing": torch.tensor(list(draft.spacing)),
        }
        if draft.tissue is not None:
            example["tissue"] = draft.tissue
        if draft.twin is not None:
            example["twin"] = draft.twin
        if draft.truth is Truth.REPEAT:
            example["repeated"] = torch.ones(())
        if draft.truth is Truth.TISSUE:
            example["uneven"] = torch.ones(())
        return example

    def _draft(self, data: Data) -> Draft:
        makers = [maker for key, maker in _DRAFT_MAKERS.items() if key in data]
        make = makers[0] if makers else simulated_drafts.from_nothing
        poser = Poser(self.R, self.voxels, self.slabs)
        for _ in range(_TRIES):
            draft = make(data, poser)
            if draft.mask.sum() >= FEWEST_VOXELS:
                return draft
        raise MbfcError(
            f"a training volume has under {FEWEST_VOXELS} voxels of tissue. Take it out."
        )

    def _log_field(self, draft: Draft) -> Tensor:
        """Draw the log field to add."""
        rng = self.R
        # A head that is judged by its tissues is mostly left as it was scanned.
        unshaded = {Truth.NO_FIELD: self.unshaded, Truth.TISSUE: 0.7}.get(draft.truth, 0.0)
        if draft.truth is not Truth.REMOVED and rng.rand() < unshaded:
            return torch.zeros_like(draft.image)
        log_field = random_log_field(
            draft.mask, draft.spacing, rng, self.measured, slab_profile=draft.may_get_slab_profile
        )
        if draft.truth is Truth.REMOVED and rng.rand() < 0.35:
            log_field *= rng.uniform(*_NORMALISED) / log_field[draft.mask].std()
        if self.faint > 0 and rng.rand() < self.faint:
            log_field *= rng.uniform(*_FAINT) / log_field[draft.mask].std().clamp(min=1e-6)
        return log_field

    def _acquired(self, draft: Draft, field: Tensor) -> Tensor:
        """Apply the field, and add noise unless the image has its own."""
        rng = self.R
        if draft.noise is None:
            return draft.image * field
        if rng.rand() < 0.2:  # A scanner that normalises also shades the noise.
            return add_rician_noise(draft.image, draft.noise, rng) * field
        image = draft.image * field
        if rng.rand() < 0.15:
            axis = rng.randint(3)
            ghost = rng.uniform(0.01, 0.06) * image.roll(image.shape[axis] // 2, axis)
            image = image + ghost * ~draft.mask
        return add_rician_noise(image, draft.noise, rng)
